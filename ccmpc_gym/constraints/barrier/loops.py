"""The exact check of a plan against `h(x) >= 0`, and its rows.

The check walks along each step in pieces, halving a piece until `intervals.py` proves h over the
box around it. It walks the curve and then the chord, as h may forbid what lies between them.
"""

import math

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import compiled
from ccmpc_gym.constraints.interface import ROUNDING, TOUCH
from ccmpc_gym.robots.intervals import Tape, enclose

BACKOFF = 1e-3  # of the robot's length; rows ask for this much more than needed
ROWS_PER_STAGE = 6
LINES = 3
_OWN, _WORST, _ENTRY = range(LINES)
_SHORTEST_PIECE = 2.0**-16  # of a step
_MAX_PIECES = 20_000  # a step that takes more to prove counts as unsafe
_ASIDE = 1e-6  # how far from a kink or a peak the slope is taken
_FURTHEST = 100.0  # where h is nearly flat, a row asks for a move of at most this
_CLEAR = 2.0  # in place of a share of the step

# The tapes of h (H,) and of h with its gradient (H, 1 + n), and scratch: registers, a box (2, n),
# and the bounds (2, H (1 + n)) over it.
Function = tuple[Tape, Tape, Array, Array, Array]
# One plan's knots and padding (2, K, n); how many stages (H,) of it each row of h holds for;
# and how
# many paths a stage has.
Robot = tuple[Array, np.ndarray, int]
Place = tuple[int, int, float]  # a step's first knot, 0 for its curve or 1 for its chord, a share
StageRows = tuple[Array, Array, Array, float]  # slopes, bounds, the present state and a backoff


@compiled
def _fill_box(plan: Array, place: Place, length: float, play: float, box: Array) -> None:
    """Around the piece of `length` from `place`, with the share `play` of the padding."""
    start, path, near = place
    far = near + length
    middle = min(max(0.5, near), far)
    weights = (1 - near) ** 2, 2 * middle * (1 - middle), far**2
    for index in range(plan.shape[2]):
        origin = plan[0, start, index]
        end = plan[0, start + 2, index] - origin
        control = end / 2 if path else plan[0, start + 1, index] - origin
        # The piece is a curve of the same kind, with these three knots.
        knots = (
            2 * near * (1 - near) * control + near**2 * end,
            (near + far - 2 * near * far) * control + near * far * end,
            2 * far * (1 - far) * control + far**2 * end,
        )
        padding = 0.0
        for knot in range(3):
            padding += play * weights[knot] * plan[1, start + knot, index]
        box[0, index], box[1, index] = origin + min(knots) - padding, origin + max(knots) + padding


@compiled
def _first_doubt(function: Function, plan: Array, start: int, path: int, rows: np.ndarray) -> float:
    """The share of the step up to which the chosen `rows` (H,) of h are proved, or `_CLEAR`."""
    tape, _, registers, box, bounds = function
    share, length = 0.0, 1.0
    for _ in range(_MAX_PIECES):
        _fill_box(plan, (start, path, share), length, 1.0, box)
        enclose(tape, box, registers, bounds)
        proved = True
        for row in range(len(rows)):
            proved &= bounds[0, row] >= -ROUNDING or not rows[row]
        if proved:
            share += length
            if share >= 1:
                return _CLEAR
            length *= 2 if share % (2 * length) == 0 else 1
        elif length > _SHORTEST_PIECE:
            length /= 2
        else:
            break
    return share


@compiled
def check(robot: Robot, function: Function, chosen: np.ndarray) -> bool:
    """`chosen` (H,) is scratch. Samples get no allowance for rounding."""
    (plan, stages, paths), (tape, _, registers, box, bounds) = robot, function
    for stage in range(plan.shape[1] // 2 + 1):
        for index in range(plan.shape[2]):
            box[0, index] = box[1, index] = plan[0, 2 * stage, index]
        enclose(tape, box, registers, bounds)
        for row in range(len(chosen)):
            chosen[row] = stage < stages[row]
            if stage <= stages[row] and not bounds[0, row] >= 0:
                return False
        for path in range(paths if 2 * stage + 2 < plan.shape[1] else 0):
            if _first_doubt(function, plan, 2 * stage, path, chosen) != _CLEAR:
                return False
    return True


@compiled
def _value(function: Function, plan: Array, place: Place, row: int) -> float:
    tape, _, registers, box, bounds = function
    _fill_box(plan, place, 0.0, 0.0, box)
    enclose(tape, box, registers, bounds)
    return math.inf if math.isnan(bounds[0, row]) else bounds[0, row]


@compiled
def least_on_lines(function: Function, states: Array, chosen: np.ndarray, least: Array) -> None:
    """Each row of h (P, H) at the end of each line between `states`, or -inf if it fails on it."""
    plan = np.zeros((2, 3, states.shape[1]))
    for line, row in np.ndindex(least.shape):
        for index in range(states.shape[1]):
            plan[0, 0, index], plan[0, 2, index] = states[line, index], states[line + 1, index]
        for other in range(len(chosen)):
            chosen[other] = other == row
        holds = _first_doubt(function, plan, 0, 1, chosen) == _CLEAR
        least[line, row] = _value(function, plan, (0, 1, 1.0), row) if holds else -math.inf


@compiled
def _worst_place(function: Function, robot: Robot, start: int, row: int) -> Place:
    """Where h is least: the best of a few shares, then of ever nearer neighbours."""
    plan, best, least = robot[0], (start, 0, 1.0), math.inf
    for path in range(robot[2]):
        for quarter in range(5):
            value = _value(function, plan, (start, path, quarter / 4), row)
            if value < least:
                best, least = (start, path, quarter / 4), value
    for halving in range(3, 8):
        centre = best[2]
        for side in (-1, 1):
            place = (start, best[1], min(max(centre + side * 0.5**halving, 0.0), 1.0))
            value = _value(function, plan, place, row)
            if value < least:
                best, least = place, value
    return best


@compiled
def _linearise(function: Function, row: int, line: Array) -> bool:
    """About the point in the function's box, write `line[:n] @ x >= line[n]` with a unit slope."""
    _, tape, registers, box, bounds = function
    size = box.shape[1]
    for _ in range(2):
        enclose(tape, box, registers, bounds)
        norm, value = 0.0, bounds[0, row * (size + 1) + size]
        for index in range(size):
            norm += bounds[0, row * (size + 1) + index] ** 2
        if 0 < norm < math.inf and math.isfinite(value):
            line[size] = min(-value / math.sqrt(norm), _FURTHEST)
            for index in range(size):
                line[index] = bounds[0, row * (size + 1) + index] / math.sqrt(norm)
                line[size] += line[index] * box[0, index]
            return True
        for index in range(size):
            box[0, index] = box[1, index] = box[0, index] + _ASIDE / (index + 1)
    line[size] = -math.inf
    return False


@compiled
def _line_on_this_side(function: Function, row: int, lines: Array, kind: int) -> None:
    """`_linearise`, but the entry's line where this one would hold the plan on the far side."""
    found, size, agreement = _linearise(function, row, lines[kind]), lines.shape[1] - 1, 0.0
    for index in range(size):
        agreement += lines[kind, index] * lines[_ENTRY, index]
    if lines[_ENTRY, size] > -math.inf and not (found and agreement > 0):
        for index in range(size + 1):
            lines[kind, index] = lines[_ENTRY, index]


@compiled
def _find_entry(
    function: Function, robot: Robot, start: int, chosen: np.ndarray, row: int, line: Array
) -> bool:
    """If the step goes from where h holds to where it may not, linearise there.

    Where h ends, it need not fall to zero. The line then goes through that point, and faces back.
    """
    plan, box, first = robot[0], function[3], (start, 0, _CLEAR)
    for path in range(robot[2]):
        share = _first_doubt(function, plan, start, path, chosen)
        if share < first[2]:
            first = (start, path, share)
    if first[2] == _CLEAR or _value(function, plan, first, row) < -ROUNDING:
        return False
    if not _is_edge(function, plan, first, row):
        return _linearise(function, row, line)
    size, onward, length = box.shape[1], 0.0, 0.0
    sloped = _linearise(function, row, line)
    for index in range(size):
        move = plan[0, start + 2, index] - plan[0, start, index]
        line[index] = line[index] if sloped else move
        onward, length = onward + line[index] * move, length + line[index] ** 2
    line[size] = 0.0 if length > 0 else -math.inf
    for index in range(size if length > 0 else 0):
        line[index] /= math.copysign(math.sqrt(length), -onward)
        line[size] += line[index] * box[0, index]
    return length > 0


@compiled
def _is_edge(function: Function, plan: Array, place: Place, row: int) -> bool:
    """Whether h may be undefined just after `place`. It leaves that point in the box."""
    tape, _, registers, box, bounds = function
    _fill_box(plan, place, _SHORTEST_PIECE, 1.0, box)
    enclose(tape, box, registers, bounds)
    _fill_box(plan, place, 0.0, 0.0, box)
    return math.isnan(bounds[0, row])


@compiled
def linearise(
    robot: Robot,
    function: Function,
    chosen: np.ndarray,
    lines: Array,
    backoff: float,
    slopes: Array,
    bounds: Array,
) -> None:
    """`bounds` go by row of h, stage and kind. Their `slopes` (3, n) are by the stage's knots."""
    for row in range(len(chosen)):
        for other in range(len(chosen)):
            chosen[other] = other == row
        lines[_ENTRY, -1], entered = -math.inf, False
        for stage in range(robot[1][row]):
            entered = entered or _find_entry(function, robot, 2 * stage, chosen, row, lines[_ENTRY])
            rows = slopes[row, stage], bounds[row, stage], robot[0][0, 0], backoff
            _step_rows(function, robot, 2 * stage, row, lines, rows)


@compiled
def _step_rows(
    function: Function, robot: Robot, start: int, row: int, lines: Array, rows: StageRows
) -> None:
    """Where h is convex, the worst point's line must have all three knots beyond it. Where it is
    concave, each knot must keep its own. The worst point has a row too, as the first control
    point is often past steering."""
    plan, box = robot[0], function[3]
    for knot in (1, 2):
        for index in range(plan.shape[2]):
            box[0, index] = box[1, index] = plan[0, start + knot, index]
        _line_on_this_side(function, row, lines, _OWN)
        _write(lines[_OWN], (0.0, 2.0 - knot, knot - 1.0), rows, knot - 1)
    place = _, on_chord, s = _worst_place(function, robot, start, row)
    _fill_box(plan, place, 0.0, 0.0, box)
    _line_on_this_side(function, row, lines, _WORST)
    for knot in range(3):
        _write(
            lines[_WORST], (1.0 * (knot == 0), 1.0 * (knot == 1), 1.0 * (knot == 2)), rows, 2 + knot
        )
    weights = (1 - s, 0.0, s) if on_chord else ((1 - s) ** 2, 2 * s * (1 - s), s**2)
    _write(lines[_WORST], weights, rows, 5)


@compiled
def _write(line: Array, weights: tuple[float, float, float], rows: StageRows, at: int) -> None:
    """The backoff fades toward the step's start, which may lie on the boundary. And a safe robot
    may always stand where it is: it may have no reverse."""
    slopes, bounds, present, backoff = rows
    room = -line[-1]
    for index in range(len(present)):
        room += line[index] * present[index]
    bounds[at] = line[-1] + (min(room, backoff) if room > TOUCH else backoff) * weights[2]
    for knot in range(3):
        for index in range(len(line) - 1):
            slopes[at, knot, index] = weights[knot] * line[index]
