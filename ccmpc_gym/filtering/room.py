"""Where a robot has less room than its margins ask for: it keeps what it has, and slows down.

Else it would swerve from a wall whenever the model's error grows, and spin in a narrow corridor.
"""

import itertools
from typing import NamedTuple

import numpy as np

from ccmpc_gym.batch import repeated, update, where
from ccmpc_gym.checks import Array
from ccmpc_gym.constraints.interface import Constraint, Priority
from ccmpc_gym.constraints.per_robot import per_robot
from ccmpc_gym.constraints.tightened import Tightened
from ccmpc_gym.planning.braking import stopping
from ccmpc_gym.planning.model import Model
from ccmpc_gym.planning.problem import Problem
from ccmpc_gym.robots.motion import Motion

_PLAY = 0.9  # of the room that it has, so that it can still steer
_HALVINGS = 5
_NO_MISS = 1e-3  # of the error
_WARY_SECONDS = 5.0  # after the error has carried it toward something
_MARGIN_SHARES = 0.75, 0.5, 0.25
_WAYS_OUT = 0.4, 0.8, 1.5  # times what it should keep
_SLOWEST, _SLOWING_SECONDS = 0.2, 0.5


class Allowance(NamedTuple):
    """For the model's error, each (B,)."""

    metres: Array  # that are kept from fixed things
    wary: np.ndarray  # the steps for which they stay whole wherever that can be had

    @staticmethod
    def none(count: int) -> "Allowance":
        return Allowance(np.zeros(count), np.zeros(count, np.int64))


class Room(NamedTuple):
    constraints: list[Constraint]
    allowance: Allowance
    speeds: Array  # (B,) as shares; below 1, the step promises nothing


def room_for(
    problem: Problem, drift: Array | None, last: Allowance, expected: Array, relaxed: np.ndarray
) -> Room:
    """`problem` has the fixed constraints alone, and `drift` is as for `Tightened`.

    Args:
        expected: the states that the last step's plans led to.
        relaxed: (B,) the robots that may be inside the user's margin.
    """
    model, count, margin = problem.model, len(problem.states), problem.model.settings.margin
    allowance, wanted = Allowance.none(count), np.zeros(count)
    margins = [one for one in problem.constraints if one.priority is Priority.MARGIN]
    walls = problem._replace(constraints=margins)
    squeezed = update(relaxed & bool(margins), np.zeros(count, bool), _is_squeezed, walls, wanted)
    kept = update(squeezed, np.full(count, margin), _margin_at_hand, walls)
    if drift is not None:
        whole = Allowance(drift[:, -1], np.maximum(last.wary - 1, 0))
        short = ~can_stand(problem, whole.metres)
        allowance = update(short, whole, _at_hand, problem, whole, last.metres, expected)
        cut, wanted = allowance.metres[:, None], drift[:, 0]
        drift = np.where(cut < drift[:, -1:], cut, drift)

    constraints = []
    for one in problem.constraints:
        metres = drift
        if one in margins and squeezed.any():
            one = per_robot(
                [(one.without_margin() if narrow else None) or one for narrow in squeezed.tolist()]
            )
            metres = np.zeros((count, model.horizon + 1)) if drift is None else drift.copy()
            metres[squeezed] = kept[squeezed, None]
        constraints.append(one if metres is None else Tightened(one, model.layout, metres))
    short = squeezed | (allowance.metres < wanted)
    speeds = np.divide(kept + allowance.metres, margin + wanted, out=np.ones(count), where=short)
    return Room(constraints, allowance, speeds.clip(min=_SLOWEST))


def slowed(problem: Problem, proposed: Array, speeds: Array) -> Array:
    """Each of the inputs `proposed` (B, m), mixed with one that brakes gently."""
    return update(speeds < 1, proposed, _mixed, problem.model, problem.states, proposed, speeds)


def _mixed(model: Model, states: Array, proposed: Array, speeds: Array) -> Array:
    steps = model.dynamics.steps_in(_SLOWING_SECONDS)
    braking = model.rest + stopping(model, states) / steps
    return model.full.clip((braking + speeds[:, None] * (proposed - braking))[:, None])[:, 0]


def _at_hand(problem: Problem, whole: Allowance, before: Array, expected: Array) -> Allowance:
    """It grows only into room that the robot has, unless the error carries the robot at things."""
    wanted, misses = whole.metres, (problem.states - expected)[:, problem.model.position]
    sizes = np.linalg.norm(misses, axis=1, keepdims=True)
    ways = np.divide(misses, sizes, out=0 * misses, where=sizes > _NO_MISS * wanted[:, None])
    carried = ~can_stand(problem, 0 * wanted, wanted[:, None] * ways)
    wary = np.where(carried, problem.model.dynamics.steps_in(_WARY_SECONDS), whole.wary)
    cut = update(wary > 0, wary == 0, _is_squeezed, problem, wanted)
    return Allowance(update(cut, wanted, _largest, problem, wanted, before), wary)


def _largest(problem: Problem, wanted: Array, before: Array) -> Array:
    """Not less than `before` while the robot has that, so that a policy cannot wear it away."""
    before, low, high = np.minimum(before, wanted), 0 * wanted, wanted
    for _ in range(_HALVINGS):
        fits = can_stand(problem, middle := (low + high) / 2)
        low, high = np.where(fits, middle, low), np.where(fits, high, middle)
    return np.maximum(before * can_stand(problem, before), _PLAY * low)


def _is_squeezed(problem: Problem, metres: Array) -> np.ndarray:
    """Clear of what is solid, but short of `metres` and any margin here and all round."""
    squeezed = ~can_stand(problem, metres)
    if robots := where(squeezed) and where(
        squeezed := squeezed & can_stand(_solid(problem), 0 * metres)
    ):
        model, dim = problem.model, len(problem.model.position)
        axes = np.vstack([np.eye(dim), -np.eye(dim)])
        if dim <= 3:  # an arm has too many diagonals
            axes = np.array([way for way in itertools.product((-1, 0, 1), repeat=dim) if any(way)])
        ways = np.multiply.outer(_WAYS_OUT, axes / np.linalg.norm(axes, axis=1, keepdims=True))
        many = robots.then(repeated(len(robots.indices), ways.size // dim))
        here, metres = many.take(problem, metres)
        ways = (model.settings.margin + metres[:, None]) * np.resize(ways, (len(metres), dim))
        there = here._replace(states=here.states.copy())
        there.states[:, model.position] += ways
        out = can_stand(there, metres)
        out = update(out, out, can_stand, _solid(here), 0 * metres, ways)
        squeezed[many.indices[out]] = False
    return squeezed


def _margin_at_hand(problem: Problem) -> Array:
    """One of a few shares, so that a policy cannot wear it away."""
    kept = np.zeros(len(problem.states))
    for share in reversed(_MARGIN_SHARES):
        metres = np.full(len(kept), share * problem.model.settings.margin)
        kept = np.where(can_stand(_solid(problem), metres), metres, kept)
    return kept


def _solid(problem: Problem) -> Problem:
    return problem._replace(
        constraints=[one.without_margin() or one for one in problem.constraints]
    )


def can_stand(problem: Problem, metres: Array, ways: Array | None = None) -> np.ndarray:
    """Whether the robots (B,) keep the constraints where they are, give or take `metres`, and
    along any `ways` (B, d) from there."""
    layout, safe = problem.model.layout, np.ones(len(metres), bool)
    knots = problem.states[:, None].repeat(len(layout.steerable), axis=1)
    if ways is not None:
        knots[:, 1:, problem.model.position] += ways[:, None]
    padding = np.zeros(knots.shape)
    padding[..., problem.model.position] = metres[:, None, None]
    centres, play = layout.body.sweep(Motion(knots[:, :3], 0 * padding[:, :3]))
    motions = Motion(knots, padding), Motion(centres, play + metres[:, None, None, None])
    for one in problem.constraints:
        safe = one.check(problem.robots, motions[one.on_spheres], safe)
    return safe
