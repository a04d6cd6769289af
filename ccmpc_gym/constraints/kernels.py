"""The maths of `chance.py`, compiled, and its linearisation.

With `r = sqrt(d'Wd)`, the distance in obstacle radii, a stage's constraint reads

    r_next >= sqrt((1 - gamma) r_now^2 + gamma + zeta - tr(WS) + quantile * sd) =: needed.

Rows linearise `r_next - needed` and scale it to metres: unlike the square, the distance keeps
a slope near the centre. `position` is a tuple, so Numba knows the dimension and unrolls loops.
`constants` is (gamma, quantile, zeta, first stage that an input can affect).
"""

import math

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import compiled, inlined

Indices = tuple[int, ...]
Constants = tuple[float, float, float, float]

# Subproblems ask for this much more than needed, so that their answers pass the exact test.
BARRIER_BACKOFF = 1e-3  # obstacle radii
LIMIT_BACKOFF = 1e-5
_NUDGE = 0.02  # obstacle radii
_TINY = 1e-12


def tabulate(shapes: Array, noise: Array) -> Array:
    """For each obstacle and stage: W, WSW, tr(WS), 2 tr(WSWS) and the typical radius."""
    count, stages, dim, _ = shapes.shape
    scaled_noise = shapes @ noise[:, None]
    columns = (
        shapes,
        scaled_noise @ shapes,
        np.einsum("msii->ms", scaled_noise),
        2 * np.einsum("msij,msji->ms", scaled_noise, scaled_noise),
        np.sqrt(dim / np.einsum("msii->ms", shapes)),
    )
    widths = (dim * dim, dim * dim, 1, 1, 1)
    return np.concatenate(
        [part.reshape(count, stages, width) for part, width in zip(columns, widths, strict=True)],
        axis=2,
    )


@inlined
def _squares(
    states: Array, position: Indices, means: Array, table: Array, obstacle: int, stage: int
) -> tuple[float, float]:
    """d'Wd and d'WSWd."""
    dim = len(position)
    distance, spread = 0.0, 0.0
    for i in range(dim):
        left = states[stage, position[i]] - means[obstacle, stage, i]
        for j in range(dim):
            product = left * (states[stage, position[j]] - means[obstacle, stage, j])
            distance += product * table[obstacle, stage, i * dim + j]
            spread += product * table[obstacle, stage, (dim + i) * dim + j]
    return distance, spread


@inlined
def _needed_squared(
    before: float, spread: float, trace: float, floor: float, constants: Constants
) -> tuple[float, float]:
    """`needed^2`, and the condition's standard deviation."""
    gamma, quantile, zeta, _ = constants
    sd = math.sqrt(max(4 * spread + floor, 0.0))
    return (1 - gamma) * before + gamma + zeta - trace + quantile * sd, sd


@inlined
def _limit_room(states: Array, where: np.ndarray, terms: Array, row: int) -> float:
    stage = where[row, 0]
    used = (
        terms[row, 0] * states[stage, where[row, 1]] + terms[row, 1] * states[stage, where[row, 2]]
    )
    return terms[row, 2] - used


@compiled
def check(
    states: Array,
    position: Indices,
    means: Array,
    table: Array,
    constants: Constants,
    where: np.ndarray,
    terms: Array,
    worst: Array,
) -> bool:
    """Whether every constraint holds; NaN fails.

    Writes to `worst` each stage's worst barrier violation in metres, then that of the limits.
    """
    safe = True
    for index in range(states.shape[1]):
        safe = safe and math.isfinite(states[-1, index])
    for stage in range(len(worst)):
        worst[stage] = 0.0
    first = int(constants[3])
    for obstacle in range(len(means)):
        before, _ = _squares(states, position, means, table, obstacle, first)
        for stage in range(first + 1, len(states)):
            distance, spread = _squares(states, position, means, table, obstacle, stage)
            trace, floor = table[obstacle, stage, -3], table[obstacle, stage, -2]
            needed, _ = _needed_squared(before, spread, trace, floor, constants)
            if not distance - needed >= 0:
                safe = False
                missing = (math.sqrt(needed) - math.sqrt(distance)) * table[obstacle, stage, -1]
                worst[stage - 1] = max(worst[stage - 1], missing)
            before = distance
    for row in range(len(where)):
        worst[-1] = max(worst[-1], -_limit_room(states, where, terms, row))
    return safe and worst[-1] == 0


@compiled
def least_barrier(
    states: Array, position: Indices, means: Array, shapes: Array, first: int
) -> float:
    """The least h from stage `first` on, for obstacles of their present size."""
    least = math.inf
    for obstacle in range(len(means)):
        for stage in range(first, len(states)):
            value = -1.0
            for i in range(len(position)):
                left = states[stage, position[i]] - means[obstacle, stage, i]
                for j in range(len(position)):
                    right = states[stage, position[j]] - means[obstacle, stage, j]
                    value += left * shapes[obstacle, 0, i, j] * right
            least = min(least, value)
    return least


@inlined
def _break_tie(work: Array, dim: int, radius: float) -> None:
    """Set `work[2]` to a sideways nudge if the offsets `work[:2]` point through the centre.

    There the slope has no sideways part, and iterating would never find the way round.
    """
    now, following, inner, motion = 0.0, 0.0, 0.0, 0.0
    for k in range(dim):
        work[2, k] = 0.0
        now += work[0, k] ** 2
        following += work[1, k] ** 2
        inner += work[0, k] * work[1, k]
        motion += (work[1, k] - work[0, k]) ** 2
    size = _NUDGE * radius
    miss_times_motion = now * following - inner**2
    head_on = dim > 1 and inner < now and miss_times_motion < motion * (size / 2) ** 2
    if following < (size / 2) ** 2 or head_on:
        length = 0.0
        if dim > 1:
            work[2, 0], work[2, 1] = work[1, 1] - work[0, 1], work[0, 0] - work[1, 0]
            length = math.hypot(work[2, 0], work[2, 1])
        if length < _TINY:
            work[2, 0], length = 1.0, 1.0
        for k in range(dim):
            work[2, k] *= size / length


@compiled
def linearise(
    inputs: Array,
    states: Array,
    sensitivity: Array,
    box: Array,
    position: Indices,
    means: Array,
    table: Array,
    constants: Constants,
    where: np.ndarray,
    terms: Array,
    rows: Array,
    lower: Array,
    upper: Array,
    labels: np.ndarray,
    seen: np.ndarray,
    share: float,
) -> int:
    """Write the constraints about a plan as `rows @ variables >= lower`, and count them.

    The variables are the flattened inputs and, if `rows` is wider, a `Relaxation`'s slacks.
    In `lower`, `upper` and `labels`, the variables' entries come first and the rows' follow.
    A label identifies a row from one linearisation to the next. A row is left out if going
    `share` of the way to any input in `box` cannot violate it; for rows already `seen`, the
    whole way.
    """
    horizon, width = inputs.shape
    size, variables, dim = horizon * width, rows.shape[1], len(position)
    gamma, quantile, _, first = constants
    plan, bounds = inputs.reshape(size), box.reshape(2, size)
    for v in range(size):
        lower[v], upper[v] = bounds[0, v], bounds[1, v]

    # How far each state can fall and rise from the plan's.
    reach = np.zeros((2, horizon + 1, states.shape[1]))
    for stage in range(1, horizon + 1):
        for index in range(states.shape[1]):
            shift, swing = 0.0, 0.0
            for v in range(stage * width):
                slope = sensitivity[stage, index, v]
                shift += slope * (0.5 * (bounds[0, v] + bounds[1, v]) - plan[v])
                swing += abs(slope) * 0.5 * (bounds[1, v] - bounds[0, v])
            reach[0, stage, index], reach[1, stage, index] = shift - swing, shift + swing

    count = 0
    barriers = len(means) * horizon
    work = np.empty((3, dim))  # the offsets now and next, and the nudge
    slopes = np.empty((2, max(dim, 2)))
    columns = np.empty(max(dim, 2), np.int64)
    for label in range(barriers + len(where)):
        # Each constraint is `room + slopes[0] @ dx[stage - 1] + slopes[1] @ dx[stage] >= 0`.
        if label < barriers:
            obstacle, stage, used = label // horizon, label % horizon + 1, dim
            if stage <= first:
                continue
            slack, radius = size + stage - 1, table[obstacle, stage, -1]
            for k in range(dim):
                columns[k] = position[k]
                work[0, k] = states[stage - 1, position[k]] - means[obstacle, stage - 1, k]
                work[1, k] = states[stage, position[k]] - means[obstacle, stage, k]
            _break_tie(work, dim, radius)
            before, distance, spread = 0.0, 0.0, 0.0
            for i in range(dim):
                for j in range(dim):
                    pair = (work[1, i] + work[2, i]) * (work[1, j] + work[2, j])
                    distance += pair * table[obstacle, stage, i * dim + j]
                    spread += pair * table[obstacle, stage, (dim + i) * dim + j]
                    pair = (work[0, i] + work[2, i]) * (work[0, j] + work[2, j])
                    before += pair * table[obstacle, stage - 1, i * dim + j]
            trace, floor = table[obstacle, stage, -3], table[obstacle, stage, -2]
            needed, sd = _needed_squared(before, spread, trace, floor, constants)
            if needed <= _TINY:
                continue
            distance, needed = math.sqrt(distance), math.sqrt(needed)
            room = radius * (distance - needed - BARRIER_BACKOFF)
            by_now, by_next = radius * (1 - gamma) / needed, radius / distance
            by_spread = radius * 2 * quantile / (max(sd, _TINY) * needed)
            for i in range(dim):
                now, following = 0.0, 0.0
                for j in range(dim):
                    now -= (
                        by_now * table[obstacle, stage - 1, i * dim + j] * (work[0, j] + work[2, j])
                    )
                    following += (work[1, j] + work[2, j]) * (
                        by_next * table[obstacle, stage, i * dim + j]
                        - by_spread * table[obstacle, stage, (dim + i) * dim + j]
                    )
                slopes[0, i], slopes[1, i] = now, following
                room -= (now + following) * work[2, i]
        else:
            limit = label - barriers
            stage, slack, used = where[limit, 0], size + horizon, 2
            room = _limit_room(states, where, terms, limit) - LIMIT_BACKOFF
            for k in range(2):
                columns[k], slopes[0, k], slopes[1, k] = where[limit, 1 + k], 0.0, -terms[limit, k]

        way = 1.0 if seen[label] else share
        least = room / way
        for side in range(2):
            for k in range(used):
                slope, at = slopes[side, k], stage - 1 + side
                least += min(slope * reach[0, at, columns[k]], slope * reach[1, at, columns[k]])
        if least >= 0:
            continue

        for v in range(variables):
            rows[count, v] = 0.0
        for side in range(2):
            for k in range(used):
                slope, at, column = slopes[side, k], stage - 1 + side, columns[k]
                if slope != 0:
                    for v in range(at * width):
                        rows[count, v] += slope * sensitivity[at, column, v]
        at_plan, least = 0.0, room / way
        for v in range(stage * width):
            slope = rows[count, v]
            at_plan += slope * plan[v]
            least += min(slope * (bounds[0, v] - plan[v]), slope * (bounds[1, v] - plan[v]))
        if least >= 0:
            continue
        if variables > size:
            rows[count, slack] = 1.0
        lower[variables + count], labels[variables + count] = at_plan - room, variables + label
        seen[label] = True
        count += 1
    return count


@compiled
def cost_gradient(
    inputs: Array,
    states: Array,
    sensitivity: Array,
    state_weights: Array,
    input_weights: Array,
    state_targets: Array,
    input_targets: Array,
    scale: float,
    gradient: Array,
) -> None:
    """Write the linear term of the cost, as a quadratic in the flattened inputs."""
    horizon, width = inputs.shape
    plan = inputs.reshape(horizon * width)
    for stage in range(horizon):
        for k in range(width):
            gradient[stage * width + k] = -scale * input_weights[stage, k] * input_targets[stage, k]
    for stage in range(1, horizon + 1):
        for index in range(states.shape[1]):
            weight = scale * state_weights[stage - 1, index]
            if weight != 0:
                error = states[stage, index] - state_targets[stage, index]
                for v in range(stage * width):
                    error -= sensitivity[stage, index, v] * plan[v]
                for v in range(stage * width):
                    gradient[v] += weight * error * sensitivity[stage, index, v]


@compiled
def clip_into(values: Array, box: Array, inputs: Array) -> bool:
    """Write the leading `values` to `inputs`, inside `box`. False if one is not finite."""
    horizon, width = inputs.shape
    for stage in range(horizon):
        for k in range(width):
            value = values[stage * width + k]
            if not math.isfinite(value):
                return False
            inputs[stage, k] = min(max(value, box[0, stage, k]), box[1, stage, k])
    return True


@compiled
def largest_move(before: Array, after: Array, position: Indices) -> float:
    """The largest change of any predicted coordinate, in metres."""
    largest = 0.0
    for stage in range(len(before)):
        for index in position:
            largest = max(largest, abs(after[stage, index] - before[stage, index]))
    return largest


@compiled
def trust_region(before: Array, after: Array, box: Array) -> Array:
    """The part of `box` within half the last step's length of `after`."""
    horizon, width = after.shape
    step = 0.0  # as a share of the box
    for stage in range(horizon):
        for k in range(width):
            span = max(box[1, stage, k] - box[0, stage, k], _TINY)
            step = max(step, abs(after[stage, k] - before[stage, k]) / span)
    region = np.empty_like(box)
    for stage in range(horizon):
        for k in range(width):
            reach = 0.5 * step * (box[1, stage, k] - box[0, stage, k])
            region[0, stage, k] = max(box[0, stage, k], after[stage, k] - reach)
            region[1, stage, k] = min(box[1, stage, k], after[stage, k] + reach)
    return region
