"""Plans that brake."""

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.planning.model import Model
from ccmpc_gym.planning.problem import Problem, Trajectory, rollout


def braking(problem: Problem, first: int = 0) -> Array:
    """Plans (B, N, m): what would stop the robot in one step, spread over as many as it takes.

    They are for the stages from `first` on.
    """
    model, limits = problem.model, problem.input_limits()
    if first:
        limits = limits.from_stage(first)
    steps, needed = model.lengths[first:, None], stopping(model, problem.states)[:, None]
    least, most = ((steps * (one - model.rest)).cumsum(axis=1) for one in (limits.low, limits.high))
    changes = np.minimum(np.maximum(needed, least), most)
    changes[:, 1:] -= changes[:, :-1]
    return limits.clip(model.rest + changes / steps)


def then_braking(problem: Problem, inputs: Array, stages: int) -> Array:
    """Plans (B, N, m) of single steps that follow `inputs` for so many `stages`, and then brake."""
    later = problem._replace(states=rollout(problem, inputs).states[:, stages].copy())
    if problem.smoother is not None:
        reached = problem.reached(inputs)[:, stages - 1].copy()
        later = later._replace(smoother=problem.smoother._replace(present=reached))
    return np.hstack([inputs[:, :stages], braking(later, first=1)[:, : inputs.shape[1] - stages]])


def stopping(model: Model, states: Array) -> Array:
    """The change from rest (B, m) that would stop the robot in one step."""
    with np.errstate(all="ignore"):
        change = model.brakes(np.ascontiguousarray(states)) - model.rest
    return np.where(np.isfinite(change), change, 0.0)


def braking_after(problem: Problem, inputs: Array, steps: np.ndarray) -> Trajectory:
    """`inputs` for so many `steps` (B,), and then braking as hard as it can. Unchecked."""
    model, inputs = problem.model, inputs.copy()
    for stage, length in enumerate(model.lengths):
        states = rollout(problem, inputs).states[:, stage]
        late = model.layout.samples[stage] >= steps
        inputs[late, stage] = model.rest + stopping(model, states)[late] / length
        inputs = model.full.clip(inputs)
    return rollout(problem, inputs)
