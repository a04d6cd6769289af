"""Plans that brake."""

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.planning.model import Model
from ccmpc_gym.planning.problem import Problem, Trajectory, rollout


def stopping(model: Model, states: Array) -> Array:
    """Return the change from the rest input (B, m) that would stop `states` (B, n) in one step."""
    with np.errstate(all="ignore"):
        change = model.brakes(np.ascontiguousarray(states)) - model.rest
    return np.where(np.isfinite(change), change, 0.0)


def braking(problem: Problem, first_stage: int = 0) -> Array:
    """Return plans (B, N - first_stage, m) that spread `stopping` over enough steps."""
    model = problem.model
    limits = problem.input_limits()
    if first_stage:
        limits = limits.from_stage(first_stage)
    steps = model.lengths[first_stage:, None]
    least = (steps * (limits.low - model.rest)).cumsum(axis=1)
    most = (steps * (limits.high - model.rest)).cumsum(axis=1)
    changes = np.minimum(np.maximum(stopping(model, problem.states)[:, None], least), most)
    changes[:, 1:] -= changes[:, :-1]
    return limits.clip(model.rest + changes / steps)


def then_braking(problem: Problem, commands: Array, stages: int) -> Array:
    """Return plans (B, N, m) that follow `commands` for `stages`, then brake."""
    later = problem._replace(states=rollout(problem, commands).states[:, stages].copy())
    if problem.actuator_state:
        reached = problem.reached(commands)[:, stages - 1].copy()
        later = later._replace(actuator_state=problem.actuator_state._replace(present=reached))
    brakes = braking(later, first_stage=1)
    return np.hstack([commands[:, :stages], brakes[:, : commands.shape[1] - stages]])


def braking_after(problem: Problem, commands: Array, steps: Array | int = 0) -> Trajectory:
    """Return unchecked plans that follow `commands` for `steps` (B,), and then brake hard."""
    model = problem.model
    commands = commands.copy()
    for stage, length in enumerate(model.lengths):
        states = rollout(problem, commands).states[:, stage]
        late = np.broadcast_to(model.layout.samples[stage] >= steps, len(states))
        commands[late, stage] = model.rest + stopping(model, states)[late] / length
        commands = model.full.clip(commands)
    return rollout(problem, commands)
