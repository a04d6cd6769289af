"""A robot that may not move can often still turn, and that is how it gets off a wall."""

import numpy as np

from ccmpc_gym.batch import where
from ccmpc_gym.checks import Array, Mask
from ccmpc_gym.planning.model import Model
from ccmpc_gym.planning.problem import Problem, Trajectory, solids_of, tried
from ccmpc_gym.planning.warm_start import WarmStart

_IDLE = 0.02  # of half an input's range
_STANDING = 0.01  # of the robot's length, in a second


def keep_turning(
    problem: Problem, proposed: Array, plans: Trajectory, safe: Mask, warm: WarmStart
) -> tuple[Trajectory, WarmStart]:
    """Where a plan gets the robot nowhere, keep the part of `proposed` (B, m) that turns.

    Such a plan stays put, or starts by doing nothing or by undoing the last step's turn. The turn
    goes on while the robot stands, or the next plan would turn it back. If the plan is not
    `safe`, as inside a margin, the turn need only keep clear of what is solid.
    """
    model = problem.model
    moved = np.abs((plans.states - plans.states[:, :1])[..., model.position]).max(axis=2)
    in_place = moved <= _STANDING * model.layout.length * model.step_seconds
    stands = plans.finite & in_place[:, 1]
    if not stands.any():
        return plans, warm
    first = plans.inputs[:, 0]
    does_nothing = _is_idle(model, first).all(axis=1)
    undoes = _is_idle(model, (first + warm.applied) / 2).all(axis=1)
    was_turning = warm.turned_at == warm.step - 1
    if robots := where(stands & (does_nothing | undoes | in_place.all(axis=1) | was_turning)):
        problem, proposed, safe = robots.take(problem, proposed, safe)
        turns = _turning_inputs(model, problem.states, proposed)
        commands = model.resting(len(proposed))
        commands[:, 0] = np.where(turns, proposed, model.rest)
        turned = tried(problem, commands).or_else(tried, solids_of(problem), commands, only=~safe)
        if able := where(turned.found & turns.any(axis=1)):
            robots = robots.then(able)
            plans = robots.put(plans, able.of(turned.plans))
            warm = warm._replace(turned_at=robots.put(warm.turned_at, robots.of(warm.step)))
    return plans, warm


def _is_idle(model: Model, inputs: Array) -> Mask:
    return np.abs(inputs - model.rest) <= _IDLE * model.half_range


def _turning_inputs(model: Model, states: Array, proposed: Array) -> Mask:
    """Return which inputs (B, m) are asked for, and alone leave the robot where it is."""
    width = proposed.shape[1]
    inputs = model.resting(proposed.size)
    inputs[:, 0] = np.where(np.eye(width), proposed[:, None], model.rest).reshape(-1, width)
    motion, _ = model.predictor.predict(states.repeat(width, axis=0), model.full.clip(inputs))
    stays = (motion.knots[:, -1] == motion.knots[:, 0])[:, model.position].all(axis=1)
    return stays.reshape(proposed.shape) & ~_is_idle(model, proposed)
