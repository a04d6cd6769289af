"""What is constant in a filter's problems."""

from functools import cached_property

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.constraints.interface import Frame
from ccmpc_gym.hooks import Rebound
from ccmpc_gym.planning.bench import (
    TRIAL,
    Bench,
    new_bench,
)
from ccmpc_gym.planning.settings import Settings
from ccmpc_gym.planning.stages import stage_lengths
from ccmpc_gym.robots.dynamics import Dynamics
from ccmpc_gym.robots.motion import Motion, Sensitivity, steerable_knots

MAX_PLAN_INPUTS = 1000


class Model(Rebound):
    """One filter's robot, stages and input limits. It holds buffers, so it is not shared.

    Its `horizon` stages cover at least `steps` steps. Unless `steered`, it only tests given inputs.
    """

    def __init__(
        self, dynamics: Dynamics, settings: Settings, steps: int = 0, steered: bool = True
    ) -> None:
        self.dynamics, self.settings, self.horizon = dynamics, settings, settings.horizon
        self.size = self.horizon * dynamics.input_dim
        if steered and self.size > MAX_PLAN_INPUTS:
            raise ValueError(
                f"horizon times inputs must be at most {MAX_PLAN_INPUTS}, got {self.size}"
            )
        lengths = stage_lengths(self.horizon, steps)
        steerable = steerable_knots([dynamics.stage(length) for length in lengths]) & steered
        if steered and not steerable[::2, dynamics.position_indices].any():
            raise ValueError(
                f"no input moves the position within horizon={self.horizon}, so nothing could be "
                f"avoided; use a longer horizon, or check position_indices"
            )
        braking = settings.input_fraction * settings.room_to_stop
        self.frame = Frame(dynamics, self.horizon, steerable, braking, lengths, settings.margin)
        self.steps, self.predictor = sum(lengths), dynamics.predictor(lengths)
        self.lengths, self.step_seconds = np.array(lengths), dynamics.step_seconds()
        self.position = np.array(dynamics.position_indices)
        # They lean on slopes that are the same about every plan.
        self.shortcuts = bool(settings.shortcuts and dynamics.linear)
        # Plans may be longer, to stop or get round something. That is no reason for more caution.
        self.wary_steps = max(self.horizon, dynamics.steps_in(settings.look_ahead))
        self.full = dynamics.limits(self.horizon)
        self.reserved = dynamics.limits(self.horizon, settings.input_fraction)
        self.half_range = np.ptp(self.full.box, axis=0).ravel() / 2
        self.resting = np.tile(dynamics.rest_input, (self.horizon, 1))  # not to be edited

    @cached_property
    def bench(self) -> Bench:
        return new_bench(self.horizon, self.dynamics.state_dim, self.dynamics.rest_input)

    @cached_property
    def trial_motion(self) -> Motion:
        return Motion(self.bench.plans.knots[TRIAL], self.bench.plans.slop[TRIAL])

    def sensitivity(self, inputs: Array, motion: Motion) -> Sensitivity:
        """Of one plan, with no leading axis."""
        batch = Motion(motion.knots[None], motion.slop[None])
        return Sensitivity(*(part[0] for part in self.predictor.sensitivity(batch, inputs[None])))
