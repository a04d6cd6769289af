"""A robot with less room than its margins ask for keeps the room that it has, and slows down.

Else it would swerve from a wall whenever the model's error grows, and spin in a narrow corridor.
There are two margins: the user's, and the *allowance* for the model's error.
"""

import itertools
from typing import NamedTuple

import numpy as np

from ccmpc_gym.batch import repeated, update
from ccmpc_gym.checks import Array, Integers, Mask
from ccmpc_gym.constraints.interface import Constraint, Priority
from ccmpc_gym.constraints.per_robot import per_robot
from ccmpc_gym.constraints.tightened import Tightened
from ccmpc_gym.planning.braking import stopping
from ccmpc_gym.planning.problem import Motions, Problem
from ccmpc_gym.robots.motion import Motion

_PLAY = 0.9  # of the room that it has is kept, so that it can still steer
_BISECTIONS = 5
_NO_MISS = 1e-3  # of the model's error
_WARY_SECONDS = 5.0  # after the error has carried it toward something
_MARGIN_SHARES = 0.25, 0.5, 0.75
_WAYS_OUT = 0.4, 0.8, 1.5  # times what it should keep
_SLOWEST = 0.2  # of its speed
_SLOWING_SECONDS = 0.5


class Allowance(NamedTuple):
    """Holds what B robots allow for the model's error."""

    metres: Array  # (B,) that are kept from fixed things
    wary: Integers  # (B,) the steps for which they stay whole, wherever that can be had

    @staticmethod
    def none(count: int) -> "Allowance":
        """Return the allowance of `count` robots whose model is exact."""
        return Allowance(np.zeros(count), np.zeros(count, np.int64))


def with_room_at_hand(
    problem: Problem, drift: Array | None, last: Allowance, expected: Array, unsure: Mask
) -> tuple[Problem, Allowance]:
    """Tighten the constraints by the `drift`, and cut both margins to the room that there is.

    Args:
        problem: it has the fixed constraints alone.
        drift: (B, N + 1) the metres by which the robots may be off their plans, if any.
        last: the allowance of the last step.
        expected: (B, n) the states that the last step's plans led to.
        unsure: (B,) the robots that may be inside the user's margin.

    Returns:
        The problem, with `speed_shares` below 1 for robots short of room; and the allowance.
    """
    model = problem.model
    count = len(problem.states)
    margin = model.settings.margin
    margins = [one for one in problem.constraints if one.priority is Priority.MARGIN]
    walls = problem.with_constraints(margins)

    # The user's margin: the metres that are kept of it.
    wanted = np.zeros(count)  # the metres of the allowance at the plan's start
    squeezed = update(unsure & bool(margins), np.zeros(count, bool), _is_squeezed, walls, wanted)
    kept = update(squeezed, np.full(count, margin), _margin_at_hand, walls)

    # The allowance for the model's error, and the drift as that cuts it.
    allowance = Allowance.none(count)
    if drift is not None:
        whole = Allowance(drift[:, -1], np.maximum(last.wary - 1, 0))
        cramped = ~can_stand(problem, whole.metres)
        allowance = update(cramped, whole, _allowance_at_hand, problem, whole, last, expected)
        wanted = drift[:, 0]
        cut = allowance.metres[:, None]
        drift = np.where(cut < drift[:, -1:], cut, drift)

    constraints = []
    for constraint in problem.constraints:
        metres = drift
        if constraint in margins and squeezed.any():
            solid = _solid_of(constraint)
            constraint = per_robot([solid if narrow else constraint for narrow in squeezed])
            metres = np.zeros((count, model.horizon + 1)) if drift is None else drift.copy()
            metres[squeezed] = kept[squeezed, None]
        if metres is not None:
            constraint = Tightened(constraint, model.layout, metres)
        constraints.append(constraint)

    # A robot slows down in proportion to the room that it lacks.
    short = squeezed | (allowance.metres < wanted)
    speeds = np.divide(kept + allowance.metres, margin + wanted, out=np.ones(count), where=short)
    speeds = speeds.clip(min=_SLOWEST)
    return problem._replace(constraints=constraints, speed_shares=speeds), allowance


def slowed(problem: Problem, inputs: Array) -> Array:
    """Return `inputs` (B, m), mixed with gentle braking for robots that are short of room."""
    if problem.speed_shares is None:
        return inputs
    return update(
        problem.speed_shares < 1, inputs, _mixed, problem, inputs, problem.speed_shares[:, None]
    )


def can_stand(problem: Problem, metres: Array, ways: Array | None = None) -> Mask:
    """Return whether the robots (B,) keep the constraints where they are, give or take `metres`.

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


def _allowance_at_hand(
    problem: Problem, whole: Allowance, last: Allowance, expected: Array
) -> Allowance:
    """Grow only into room that the robot has, unless the error carries the robot at things."""
    wanted = whole.metres
    misses = (problem.states - expected)[:, problem.model.position]
    sizes = np.linalg.norm(misses, axis=1, keepdims=True)
    ways = np.divide(misses, sizes, out=0 * misses, where=sizes > _NO_MISS * wanted[:, None])
    carried = ~can_stand(problem, 0 * wanted, wanted[:, None] * ways)
    wary = np.where(carried, problem.model.dynamics.steps_in(_WARY_SECONDS), whole.wary)
    # A wary robot is led out to the whole allowance, unless that cannot be had nearby.
    is_cut = update(wary > 0, np.ones(len(wary), bool), _is_squeezed, problem, wanted)
    return Allowance(update(is_cut, wanted, _largest, problem, wanted, last.metres), wary)


def _largest(problem: Problem, wanted: Array, before: Array) -> Array:
    """Keep no less than `before` while the robot has that, so that a policy cannot wear it away."""
    before = np.minimum(before, wanted)
    low, high = 0 * wanted, wanted
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        fits = can_stand(problem, middle)
        low, high = np.where(fits, middle, low), np.where(fits, high, middle)
    return np.maximum(np.where(can_stand(problem, before), before, 0), _PLAY * low)


def _is_squeezed(problem: Problem, metres: Array) -> Mask:
    """Return who is clear of what is solid, but short of `metres` and any margin all round."""
    squeezed = ~can_stand(problem, metres)
    if squeezed.any():
        squeezed &= can_stand(_solid(problem), 0 * metres)
    return update(squeezed, squeezed, _has_no_way_out, problem, metres)


def _has_no_way_out(problem: Problem, metres: Array) -> Mask:
    """Try some places all round: a way out leads to one with room, and through nothing solid."""
    model = problem.model
    count = len(metres)
    dim = len(model.position)
    axes = np.vstack([np.eye(dim), -np.eye(dim)])
    if dim <= 3:  # an arm has too many diagonals
        axes = np.array([way for way in itertools.product((-1, 0, 1), repeat=dim) if any(way)])
    ways = np.multiply.outer(_WAYS_OUT, axes / np.linalg.norm(axes, axis=1, keepdims=True))
    here, metres = repeated(count, ways.size // dim).take(problem, metres)
    ways = (model.settings.margin + metres[:, None]) * np.resize(ways, (len(metres), dim))
    there = here._replace(states=here.states.copy())
    there.states[:, model.position] += ways
    leads_out = can_stand(there, metres)
    leads_out = update(leads_out, leads_out, can_stand, _solid(here), 0 * metres, ways)
    return ~leads_out.reshape(count, -1).max(axis=1)


def _margin_at_hand(problem: Problem) -> Array:
    """Keep one of a few shares of the user's margin, so that a policy cannot wear it away."""
    kept = np.zeros(len(problem.states))
    for share in _MARGIN_SHARES:
        metres = np.full(len(kept), share * problem.model.settings.margin)
        kept = np.where(can_stand(_solid(problem), metres), metres, kept)
    return kept


def _solid(problem: Problem) -> Problem:
    return problem.with_constraints(list(map(_solid_of, problem.constraints)))


def _solid_of(constraint: Constraint) -> Constraint:
    return constraint.without_margin() or constraint
