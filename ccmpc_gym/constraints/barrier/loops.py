"""The kernels that check plans against `h(x) >= 0`, and that write its rows.

The check walks along each stage in pieces, and halves a piece until interval arithmetic proves h
over the box around it. It walks the curve and then the chord, as h may forbid what lies between
them. h has H *components*, and the state has n entries. The kernels share these arguments:

    h                its `Evaluator`
    gradient         that of each component's gradient and then its value; it shares h's box
    knots, padding   (B, K, n) the motion of the states in B plans
    stage_counts     (B or 1, H) for how many stages each component must hold, or `LEFT_OUT`
    path_count       2 to walk each stage's curve and its chord, or 1 if they are the same
"""

import math
from typing import NamedTuple

import numpy as np

from ccmpc_gym.checks import Array, Integers, Mask
from ccmpc_gym.compiled import compiled, helper
from ccmpc_gym.constraints.interface import ROUNDING, TOUCH
from ccmpc_gym.robots.intervals import Tape, enclose

LEFT_OUT = -1  # the stage count of a component that need not hold even at the start
ROWS_PER_STAGE = 6  # for each component; see `_write_stage`
_CURVE, _CHORD = range(2)  # the two paths from a stage's start to its end
_SHORTEST_PIECE = 2.0**-16  # of a stage
_MAX_PIECES = 20_000  # a stage that takes more to prove counts as unsafe
_NUDGE = 1e-6  # how far from a kink or a peak the slope is taken
_MAX_MOVE = 100.0  # where h is nearly flat, a row asks for a move of at most this
_KNOT_WEIGHTS = (1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0)  # each picks one knot of a stage


class Evaluator(NamedTuple):
    """Holds a function of the state, and the arrays in which `enclose` bounds it.

    The busiest kernels unpack it first, which spares Numba counting references to its arrays twice.
    """

    tape: Tape
    box: Array  # (2, n) the lowest and highest state
    registers: Array  # (operations, 2) scratch
    bounds: Array  # (2, outputs) the lowest and highest outputs over that box

    @staticmethod
    def of(tape: Tape, box: Array, outputs: int) -> "Evaluator":
        """Allocate the other arrays for a function that has so many `outputs`."""
        operations, _ = tape
        return Evaluator(tape, box, np.zeros((len(operations), 2)), np.zeros((2, outputs)))


class _Plan(NamedTuple):
    knots: Array  # (K, n)
    padding: Array  # (K, n)
    stage_counts: Integers  # (H,)
    path_count: int


class _Place(NamedTuple):
    """Names a point of a plan."""

    stage: int
    path: int  # `_CURVE` or `_CHORD`
    share: float  # from 0 at the stage's start to 1 at its end


class _StageRows(NamedTuple):
    """Holds the rows of one stage and one component, and what is needed to write them."""

    slopes: Array  # (ROWS_PER_STAGE, 3, n) by the stage's knots
    bounds: Array  # (ROWS_PER_STAGE,)
    state: Array  # (n,) where the robot is now
    backoff: float


# The check


@compiled
def check(
    h: Evaluator, knots: Array, padding: Array, stage_counts: Integers, path_count: int, safe: Mask
) -> None:
    """Clear `safe` (B,) for each plan along which h is not proved to hold."""
    for index in range(len(safe)):
        if safe[index]:
            plan = _Plan(
                knots[index], padding[index], stage_counts[index % len(stage_counts)], path_count
            )
            safe[index] = _holds(h, plan)


@compiled
def _holds(h: Evaluator, plan: _Plan) -> bool:
    components = range(len(plan.stage_counts))
    stages = len(plan.knots) // 2
    for stage in range(stages + 1):
        # A sample gets no allowance for rounding.
        _box_at_knot(h.box, plan.knots, 2 * stage)
        enclose(h.tape, h.box, h.registers, h.bounds)
        for component in components:
            if stage <= plan.stage_counts[component] and not h.bounds[0, component] >= 0:
                return False
        if stage < stages:
            for path in range(plan.path_count):
                if _first_doubt(h, plan, stage, path, components) < math.inf:
                    return False
    return True


@compiled
def least_on_lines(h: Evaluator, states: Array, least: Array) -> None:
    """Write each component (P, H) at the end of each line between the `states` (P + 1, n).

    A component that fails anywhere on a line gets -inf.
    """
    lines, components = least.shape
    knots = np.zeros((2 * lines + 1, states.shape[1]))  # a chord reads no control point
    for sample, entry in np.ndindex(states.shape):
        knots[2 * sample, entry] = states[sample, entry]
    plan = _Plan(knots, np.zeros_like(knots), np.full(components, lines), 1)
    for line, component in np.ndindex(lines, components):
        holds = _first_doubt(h, plan, line, _CHORD, range(component, component + 1)) == math.inf
        end = _Place(line, _CHORD, 1.0)
        least[line, component] = _value(h, knots, end, component) if holds else -math.inf


@compiled
def _first_doubt(h: Evaluator, plan: _Plan, stage: int, path: int, components: range) -> float:
    """Return the share of the stage up to which these components are proved, or inf for all."""
    tape, box, registers, bounds = h
    share = 0.0
    length = 1.0
    for _ in range(_MAX_PIECES):
        place = _Place(stage, path, share)
        _box_around(box, plan.knots, place, length)
        _pad_box(box, plan.padding, place, length)
        enclose(tape, box, registers, bounds)
        proved = True
        for component in components:
            if stage < plan.stage_counts[component]:
                proved &= bounds[0, component] >= -ROUNDING
        if proved:
            share += length
            if share >= 1:
                return math.inf
            if share % (2 * length) == 0:  # both halves of a longer piece are done
                length *= 2
        elif length > _SHORTEST_PIECE:
            length /= 2
        else:
            break
    return share


@compiled
def _value(h: Evaluator, knots: Array, place: _Place, component: int) -> float:
    """Return one component at `place`, or inf where it is undefined."""
    tape, box, registers, bounds = h
    _box_around(box, knots, place, 0.0)
    enclose(tape, box, registers, bounds)
    value = bounds[0, component]
    return math.inf if math.isnan(value) else value


@helper
def _box_at_knot(box: Array, knots: Array, knot: int) -> None:
    for entry in range(box.shape[1]):
        box[0, entry] = box[1, entry] = knots[knot, entry]


@compiled
def _box_around(box: Array, knots: Array, place: _Place, length: float) -> None:
    """Write the `box` around the piece that starts at `place` and covers `length` of its stage."""
    first = 2 * place.stage
    near = place.share
    far = near + length
    for entry in range(box.shape[1]):
        start = knots[first, entry]
        end = knots[first + 2, entry] - start
        control = end / 2 if place.path == _CHORD else knots[first + 1, entry] - start
        # The piece is a curve of the same kind, with these three knots.
        piece = (
            2 * near * (1 - near) * control + near**2 * end,
            (near + far - 2 * near * far) * control + near * far * end,
            2 * far * (1 - far) * control + far**2 * end,
        )
        box[0, entry] = start + min(piece)
        box[1, entry] = start + max(piece)


@compiled
def _pad_box(box: Array, padding: Array, place: _Place, length: float) -> None:
    """Widen the `box` around that piece by as far as the knots' `padding` (K, n) can move it."""
    near = place.share
    far = near + length
    middle = min(max(0.5, near), far)
    weights = (1 - near) ** 2, 2 * middle * (1 - middle), far**2  # each knot's most on the piece
    for entry in range(box.shape[1]):
        total = 0.0
        for knot in range(3):
            total += weights[knot] * padding[2 * place.stage + knot, entry]
        box[0, entry] -= total
        box[1, entry] += total


# The rows. A plane (n + 1,) stands for `plane[:-1] @ x >= plane[-1]`, and has a unit normal.
# Where there is none, its last entry is -inf, so that it rules nothing out.


@compiled
def linearise(
    h: Evaluator,
    gradient: Evaluator,
    knots: Array,
    padding: Array,
    stage_counts: Integers,
    path_count: int,
    backoff: float,
    slopes: Array,
    bounds: Array,
) -> None:
    """Write rows that ask for `backoff` more than h does, so that their solutions pass `check`.

    `bounds` (B, H, stages, ROWS_PER_STAGE) go by plan, component and stage. Each has `slopes`
    (3, n) on the knots of its stage.
    """
    plane = np.zeros(knots.shape[2] + 1)
    crossing = np.zeros_like(plane)  # where the plan first leaves the set in which h holds
    for index, component in np.ndindex(len(knots), stage_counts.shape[1]):
        plan = _Plan(
            knots[index], padding[index], stage_counts[index % len(stage_counts)], path_count
        )
        crossing[-1] = -math.inf
        for stage in range(plan.stage_counts[component]):
            if crossing[-1] == -math.inf:
                _find_crossing(h, gradient, plan, stage, component, crossing)
            at = index, component, stage
            rows = _StageRows(slopes[at], bounds[at], plan.knots[0], backoff)
            _write_stage(h, gradient, plan, stage, component, crossing, plane, rows)


@compiled
def _write_stage(
    h: Evaluator,
    gradient: Evaluator,
    plan: _Plan,
    stage: int,
    component: int,
    crossing: Array,
    plane: Array,
    rows: _StageRows,
) -> None:
    # Where h is concave, the control point and the end must each keep to their own tangent plane.
    for knot in (1, 2):
        _box_at_knot(h.box, plan.knots, 2 * stage + knot)
        _plane_on_near_side(gradient, component, crossing, plane)
        _write_row(rows, knot - 1, plane, _KNOT_WEIGHTS[knot])

    # Where h is convex, the plane at the worst point must have all three knots in front of it.
    worst = _worst_place(h, plan.knots, plan.path_count, stage, component)
    _box_around(h.box, plan.knots, worst, 0.0)
    _plane_on_near_side(gradient, component, crossing, plane)
    for knot in range(3):
        _write_row(rows, 2 + knot, plane, _KNOT_WEIGHTS[knot])

    # The worst point has a row too, as often no input can move the first control point.
    s = worst.share
    weights = (1 - s, 0.0, s) if worst.path == _CHORD else ((1 - s) ** 2, 2 * s * (1 - s), s**2)
    _write_row(rows, 5, plane, weights)


@compiled
def _write_row(rows: _StageRows, row: int, plane: Array, weights: tuple[float, ...]) -> None:
    """Write the row that puts a mean of the stage's knots, by `weights`, in front of `plane`."""
    room = -plane[-1]
    for entry in range(len(rows.state)):
        room += plane[entry] * rows.state[entry]
        for knot in range(3):
            rows.slopes[row, knot, entry] = weights[knot] * plane[entry]
    # A safe robot may always stand where it is: it may have no reverse.
    backoff = min(room, rows.backoff) if room > TOUCH else rows.backoff
    # The backoff fades toward the stage's start, which may lie on the boundary.
    rows.bounds[row] = plane[-1] + backoff * weights[2]


@compiled
def _worst_place(h: Evaluator, knots: Array, path_count: int, stage: int, component: int) -> _Place:
    """Return where a component is least: the best of five shares, then of ever nearer ones."""
    worst = _Place(stage, _CURVE, 1.0)
    least = math.inf
    for path, quarter in np.ndindex(path_count, 5):
        place = _Place(stage, path, quarter / 4)
        value = _value(h, knots, place, component)
        if value < least:
            worst = place
            least = value
    for halvings in range(3, 8):
        centre = worst.share
        for side in (-1, 1):
            place = _Place(stage, worst.path, min(max(centre + side * 0.5**halvings, 0.0), 1.0))
            value = _value(h, knots, place, component)
            if value < least:
                worst = place
                least = value
    return worst


@compiled
def _tangent_plane(gradient: Evaluator, component: int, plane: Array) -> bool:
    """Linearise a component at the point in the box, and return whether it has a slope there."""
    tape, box, registers, outputs = gradient
    size = len(plane) - 1
    first = component * (size + 1)
    for _ in range(2):
        enclose(tape, box, registers, outputs)
        value = outputs[0, first + size]
        squared = 0.0
        for entry in range(size):
            squared += outputs[0, first + entry] ** 2
        norm = math.sqrt(squared)
        if 0 < norm < math.inf and math.isfinite(value):
            plane[-1] = min(-value / norm, _MAX_MOVE)
            for entry in range(size):
                plane[entry] = outputs[0, first + entry] / norm
                plane[-1] += plane[entry] * box[0, entry]
            return True
        for entry in range(size):
            box[0, entry] = box[1, entry] = box[0, entry] + _NUDGE / (entry + 1)
    plane[-1] = -math.inf
    return False


@compiled
def _plane_on_near_side(gradient: Evaluator, component: int, crossing: Array, plane: Array) -> None:
    """Write the tangent plane, or `crossing` if the tangent would hold the plan on the far side."""
    has_slope = _tangent_plane(gradient, component, plane)
    agreement = 0.0
    for entry in range(len(plane) - 1):
        agreement += plane[entry] * crossing[entry]
    if crossing[-1] > -math.inf and not (has_slope and agreement > 0):
        for entry in range(len(plane)):
            plane[entry] = crossing[entry]


@compiled
def _find_crossing(
    h: Evaluator, gradient: Evaluator, plan: _Plan, stage: int, component: int, plane: Array
) -> None:
    """If the stage goes from where a component holds to where it may not, write its plane there."""
    place = _Place(stage, _CURVE, math.inf)
    for path in range(plan.path_count):
        share = _first_doubt(h, plan, stage, path, range(component, component + 1))
        if share < place.share:
            place = _Place(stage, path, share)
    if place.share == math.inf or _value(h, plan.knots, place, component) < -ROUNDING:
        return
    _box_around(h.box, plan.knots, place, _SHORTEST_PIECE)
    _pad_box(h.box, plan.padding, place, _SHORTEST_PIECE)
    enclose(h.tape, h.box, h.registers, h.bounds)
    domain_ends = math.isnan(h.bounds[0, component])
    _box_around(h.box, plan.knots, place, 0.0)
    has_slope = _tangent_plane(gradient, component, plane)
    if not domain_ends:
        return

    # Where its domain ends, h need not fall to zero. So the plane goes through that point, and
    # faces back against the stage's move.
    onward = squared = 0.0
    for entry in range(len(plane) - 1):
        move = plan.knots[2 * stage + 2, entry] - plan.knots[2 * stage, entry]
        if not has_slope:
            plane[entry] = move
        onward += plane[entry] * move
        squared += plane[entry] ** 2
    if squared > 0:
        plane[-1] = 0.0
        for entry in range(len(plane) - 1):
            plane[entry] /= math.copysign(math.sqrt(squared), -onward)
            plane[-1] += plane[entry] * h.box[0, entry]
