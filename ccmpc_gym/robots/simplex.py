"""One iteration of the GJK algorithm, which finds a plane between two convex sets."""

from ccmpc_gym.compiled import compiled
from ccmpc_gym.robots.vectors import Point, dot, minus, scaled

_TINY = 1e-300  # keeps the squared length of an edge from being zero
_FLAT = 1e-14  # a face whose angle has a smaller squared sine is only an edge


@compiled
def nearest_to_origin(
    new: Point, a: Point, b: Point, c: Point
) -> tuple[Point, Point, Point, Point]:
    """Find the point nearest to the origin on the edges and faces that a new vertex makes.

    Args:
        new: the vertex that is added to the simplex.
        a: a vertex of the simplex so far.
        b: another, or a repeat if the simplex has fewer than three.
        c: likewise.

    Returns:
        That point, and then the three vertices of the face that it lies on, which are the next
        simplex. For an edge or a single vertex, they repeat.
    """
    nearest = new
    second = new
    third = new
    for u_end, v_end in ((a, b), (b, c), (c, a)):
        u = minus(u_end, new)
        v = minus(v_end, new)
        uu = dot(u, u)
        uv = dot(u, v)
        vv = dot(v, v)
        along_u = -dot(new, u)
        along_v = -dot(new, v)

        share = min(max(along_u / (uu + _TINY), 0.0), 1.0)
        on_edge = minus(new, scaled(u, -share))
        if dot(on_edge, on_edge) < dot(nearest, nearest):
            nearest = on_edge
            second = u_end
            third = u_end

        # By Cramer's rule, the origin projects onto the face at new + (s u + t v) / determinant.
        determinant = uu * vv - uv**2
        s = along_u * vv - along_v * uv
        t = along_v * uu - along_u * uv
        if s > 0 and t > 0 and s + t < determinant and determinant > _FLAT * uu * vv:
            on_face = minus(minus(new, scaled(u, -s / determinant)), scaled(v, -t / determinant))
            if dot(on_face, on_face) < dot(nearest, nearest):
                nearest = on_face
                second = u_end
                third = v_end
    return nearest, new, second, third
