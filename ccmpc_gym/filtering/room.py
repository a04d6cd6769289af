"""A robot with less room than its margins ask for keeps the room that it has, and slows down.

Else it would swerve from a wall whenever the model's error grows, and spin in a narrow corridor.
There are two margins: the user's, and the *allowance* for the model's error.
"""

import itertools

import numpy as np

from ccmpc_gym.batch import Subset, repeated, update
from ccmpc_gym.checks import Array, Mask
from ccmpc_gym.constraints.interface import Priority
from ccmpc_gym.constraints.per_robot import per_robot
from ccmpc_gym.constraints.tightened import Tightened
from ccmpc_gym.filtering.allowance import Allowances, Kind
from ccmpc_gym.planning.braking import stopping
from ccmpc_gym.planning.problem import Motions, Problem, solids_of
from ccmpc_gym.robots.motion import Motion

_BISECTIONS = 5
_MARGIN_SHARES = 0.25, 0.5, 0.75
_WAYS_OUT = 0.4, 0.8, 1.5  # the distances that are probed, times the metres to keep
_SLOWEST = 0.2  # of its speed
_SLOWING_SECONDS = 0.5


def fitted_to_the_room(problem: Problem, unsure: Mask, allowed: Array | None) -> Problem:
    """Tighten the fixed constraints by an allowance, and cut their margin to the room at hand.

    Args:
        problem: must hold only the fixed constraints.
        unsure: (B,) the robots that may be inside the user's margin.
        allowed: (B, N + 1) the metres to keep for the model's error, if there is any.

    Returns:
        The problem, with `speed_shares` below 1 for robots that are short of the margin.
    """
    model = problem.model
    count = len(problem.states)
    margin = model.settings.margins.walls
    margins = [one for one in problem.constraints if one.priority is Priority.MARGIN]
    walls = problem.with_constraints(margins)
    nobody = np.zeros(count, bool)
    squeezed = update(unsure & bool(margins), nobody, _is_squeezed, walls, np.zeros(count))
    if squeezed.any():
        kept = update(squeezed, np.full(count, margin), _margin_at_hand, walls)
        problem = short_of_room(problem, kept, np.full(count, margin))

    constraints = []
    for constraint in problem.constraints:
        metres = allowed
        if constraint in margins and squeezed.any():
            solid = constraint.without_margin() or constraint
            constraint = per_robot([solid if narrow else constraint for narrow in squeezed])
            metres = np.zeros((count, model.horizon + 1)) if allowed is None else allowed.copy()
            metres[squeezed] = kept[squeezed, None]
        if metres is not None:
            constraint = Tightened(constraint, model.layout, metres)
        constraints.append(constraint)
    return problem.with_constraints(constraints)


def fixed_allowance(
    problem: Problem, allowances: Allowances, robots: Subset, drift: Array, last_states: Array
) -> Array:
    """Return the metres (B, N + 1) to keep from fixed things, for the model's error.

    Args:
        problem: must hold only the fixed constraints.
        drift: (B, N + 1) the metres by which the `robots` may be off their plans.
        last_states: (B, n) where they were at the last step.
    """
    wanted = drift[:, -1]
    cramped = ~can_stand(problem, wanted)
    rooms = update(cramped, np.full(len(wanted), np.inf), _largest, problem, wanted)
    kept = np.minimum(allowances.kept(Kind.FIXED, robots), wanted)
    had = np.minimum(kept, allowances.last_rooms(Kind.FIXED, robots))
    nobody = np.zeros_like(cramped)
    forfeits = update(rooms < kept, nobody, _forfeits, problem, kept, had, last_states)
    return allowances.fit(Kind.FIXED, robots, drift, rooms, forfeits)


def short_of_room(problem: Problem, kept: Array, wanted: Array) -> Problem:
    """Slow the robots down in proportion, where they keep fewer metres (B,) than are `wanted`."""
    is_short = kept < wanted
    if not is_short.any():
        return problem
    shares = np.divide(kept, wanted, out=np.ones(len(kept)), where=is_short).clip(min=_SLOWEST)
    if problem.speed_shares is not None:
        shares = np.minimum(shares, problem.speed_shares)
    return problem._replace(speed_shares=shares)


def slowed(problem: Problem, inputs: Array) -> Array:
    """Return `inputs` (B, m), mixed with gentle braking for robots that are short of room."""
    if problem.speed_shares is None:
        return inputs
    return update(
        problem.speed_shares < 1, inputs, _mixed, problem, inputs, problem.speed_shares[:, None]
    )


def can_stand(problem: Problem, metres: Array, ways: Array | None = None) -> Mask:
    """Return whether the robots (B,) keep the constraints where they are, with `metres` to spare.

    Args:
        ways: (B, d) if given, the robots must also keep them along these offsets from there.
    """
    layout = problem.model.layout
    position = problem.model.position
    knots = problem.states[:, None].repeat(len(layout.steerable), axis=1)
    if ways is not None:
        knots[:, 1:, position] += ways[:, None]
    padding = np.zeros(knots.shape)
    spheres = layout.body.sweep(Motion(knots[:, :3], padding[:, :3].copy()))
    padding[..., position] = metres[:, None, None]
    spheres = Motion(spheres.knots, spheres.padding + metres[:, None, None, None])
    motions = Motions(Motion(knots, padding), spheres)
    safe = np.ones(len(metres), bool)
    for constraint in problem.constraints:
        safe = constraint.check(problem.robots, motions.read_by(constraint), safe)
    return safe


def _mixed(problem: Problem, inputs: Array, speeds: Array) -> Array:
    model = problem.model
    steps = model.dynamics.steps_in(_SLOWING_SECONDS)
    braking = model.rest + stopping(model, problem.states) / steps
    return model.full.clip((braking + speeds * (inputs - braking))[:, None])[:, 0]


def _largest(problem: Problem, wanted: Array) -> Array:
    """Return the most metres (B,), short of those `wanted`, with which the robots can stand."""
    low, high = 0 * wanted, wanted
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        fits = can_stand(problem, middle)
        low, high = np.where(fits, middle, low), np.where(fits, high, middle)
    return low


def _forfeits(problem: Problem, kept: Array, had: Array, last_states: Array) -> Mask:
    """Return who gives up the allowance (B,) that it has `kept`, now that it has less room.

    A robot does so if no place nearby has that room, or if a new wall has appeared. A wall is new
    if the robot's last place has lost half of the metres that it `had` there.
    """
    has_appeared = ~can_stand(problem._replace(states=last_states), had / 2)
    return update(~has_appeared, has_appeared, _is_squeezed, problem, kept)


def _is_squeezed(problem: Problem, metres: Array) -> Mask:
    """Return who touches nothing, but has no place nearby with its margin and `metres` more."""
    squeezed = ~can_stand(problem, metres)
    if squeezed.any():
        squeezed &= can_stand(solids_of(problem), 0 * metres)
    return update(squeezed, squeezed, _has_no_way_out, problem, metres)


def _has_no_way_out(problem: Problem, metres: Array) -> Mask:
    """Return who can get to no place nearby that has room, except through a wall."""
    model = problem.model
    count = len(metres)
    dim = len(model.position)
    axes = np.vstack([np.eye(dim), -np.eye(dim)])
    if dim <= 3:  # an arm has too many diagonals
        axes = np.array([way for way in itertools.product((-1, 0, 1), repeat=dim) if any(way)])
    ways = np.multiply.outer(_WAYS_OUT, axes / np.linalg.norm(axes, axis=1, keepdims=True))
    here, metres = repeated(count, ways.size // dim).take(problem, metres)
    ways = (model.settings.margins.walls + metres[:, None]) * np.resize(ways, (len(metres), dim))
    there = here._replace(states=here.states.copy())
    there.states[:, model.position] += ways
    leads_out = can_stand(there, metres)
    leads_out = update(leads_out, leads_out, can_stand, solids_of(here), 0 * metres, ways)
    return ~leads_out.reshape(count, -1).max(axis=1)


def _margin_at_hand(problem: Problem) -> Array:
    """Return the margin (B,) that there is room for, in quarters so that it cannot creep down."""
    kept = np.zeros(len(problem.states))
    for share in _MARGIN_SHARES:
        metres = np.full(len(kept), share * problem.model.settings.margins.walls)
        kept = np.where(can_stand(solids_of(problem), metres), metres, kept)
    return kept
