"""The step of the GJK method, which finds a plane between two convex sets."""

from ccmpc_gym.compiled import compiled
from ccmpc_gym.robots.vectors import Point, dot, minus, scaled


@compiled
def nearest_to_origin(
    new: Point, a: Point, b: Point, c: Point
) -> tuple[Point, Point, Point, Point]:
    """The point on the edges and faces that `new` makes with the others; and their corners."""
    best = new, new, new, new
    for one, other in ((a, b), (b, c), (c, a)):
        u, v = minus(one, new), minus(other, new)
        uu, uv, vv, along_u, along_v = dot(u, u), dot(u, v), dot(v, v), -dot(new, u), -dot(new, v)
        on_edge = minus(new, scaled(u, -min(max(along_u / (uu + 1e-300), 0.0), 1.0)))
        if dot(on_edge, on_edge) < dot(best[0], best[0]):
            best = on_edge, new, one, one
        area, s, t = uu * vv - uv**2, along_u * vv - along_v * uv, along_v * uu - along_u * uv
        if s > 0 and t > 0 and s + t < area and area > 1e-14 * uu * vv:
            on_face = minus(minus(new, scaled(u, -s / area)), scaled(v, -t / area))
            if dot(on_face, on_face) < dot(best[0], best[0]):
                best = on_face, new, one, other
    return best
