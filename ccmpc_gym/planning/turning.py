"""A robot that may not move can often still turn, and that is how it gets off a wall."""

import numpy as np

from ccmpc_gym.batch import repeated, where
from ccmpc_gym.checks import Array
from ccmpc_gym.planning.model import Model
from ccmpc_gym.planning.problem import Problem, Solution, Trajectory, rollout, tried
from ccmpc_gym.planning.warm_start import WarmStart

_IDLE = 0.02  # of half an input's range
_STANDING = 0.01  # of the robot's length, in a second


def keep_turning(
    problem: Problem, proposed: Array, safe: Solution, warm: WarmStart
) -> tuple[Trajectory, WarmStart]:
    """Where a safe plan gets the robot nowhere: one with the part of the action that turns.

    That is a plan that stays put, or starts by doing nothing or by undoing the last step's turn.
    It goes on while the robot stands, or the next plan would turn it back.
    """
    model, plans, first = problem.model, safe.plans, safe.plans.inputs[:, 0]
    moved = np.abs((plans.states - plans.states[:, :1])[..., model.position]).max(axis=2)
    near = moved <= _STANDING * model.layout.length * model.step_seconds
    if not (stands := safe.found & near[:, 1]).any():
        return plans, warm
    idle = _is_idle(model, first).all(axis=1) | _is_idle(model, (first + warm.last) / 2).all(axis=1)
    if robots := where(stands & (idle | near.all(axis=1) | (warm.turned_at == warm.step - 1))):
        problem, proposed = robots.take(problem, proposed)
        inputs, turns = model.resting(len(proposed)), _turns(problem, proposed)
        inputs[:, 0] = np.where(turns, proposed, model.rest)
        turned, found = tried(problem, inputs)
        if able := where(found & turns.any(axis=1)):
            robots = robots.then(able)
            plans = robots.put(plans, able.of(turned))
            warm = warm._replace(turned_at=robots.put(warm.turned_at, robots.of(warm.step)))
    return plans, warm


def _is_idle(model: Model, inputs: Array) -> np.ndarray:
    return np.abs(inputs - model.rest) <= _IDLE * model.half_range


def _turns(problem: Problem, proposed: Array) -> np.ndarray:
    """The inputs (B, m) that are asked for, and that alone leave the robot where it is."""
    model, width = problem.model, proposed.shape[1]
    inputs = model.resting(len(proposed) * width)
    inputs[:, 0] = np.where(np.eye(width), proposed[:, None], model.rest).reshape(-1, width)
    many = repeated(*proposed.shape).of(problem)
    states = rollout(many._replace(smoother=None), model.full.clip(inputs)).states
    stays = (states[:, -1] == states[:, 0])[:, model.position].all(axis=1).reshape(proposed.shape)
    return stays & ~_is_idle(model, proposed)
