"""What is constant in a filter's problems."""

from dataclasses import replace

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.constraints.layout import PlanLayout
from ccmpc_gym.planning.condensing import Slopes
from ccmpc_gym.planning.settings import Settings
from ccmpc_gym.planning.stages import Blocks, Stages, shift, stages_for
from ccmpc_gym.robots.actuators.actuator import DIRECT, Actuator
from ccmpc_gym.robots.dynamics import Dynamics
from ccmpc_gym.robots.limits import Limits
from ccmpc_gym.robots.motion import Motion
from ccmpc_gym.robots.rate_limiter import ramp_steps

MAX_PLAN_INPUTS = 1000


class Model:
    """Holds one filter's robot, stages and input limits. It has buffers, so it is not shared.

    Args:
        stages: those of its plans; by default, `settings.horizon` single steps.
        steered: false if it only checks inputs that are given.

    Attributes:
        horizon: N, the number of stages.
        steps: how many steps the stages last in all.
        size: N m, the number of a plan's inputs.
        position: the indices of the position in the state.
        is_planar: whether the robot travels in a plane, so that it cannot go over things.
        full: the robot's limits on the commands.
        reserved: the same, with the input reserve held back after the first stage.
        rest: (m,) the command that does nothing.
        half_range: (m,) of each input, by which changes to it are measured.
        blocks: the variables of a QP, each of which may change several stages.
        unblocked: the variables of a QP that changes each stage on its own.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        settings: Settings,
        actuator: Actuator = DIRECT,
        stages: Stages | None = None,
        steered: bool = True,
    ) -> None:
        stages = stages or stages_for(dynamics, settings, actuator, 0)
        self.dynamics = dynamics
        self.settings = settings
        self.actuator = actuator
        self.lengths = np.array(stages.lengths)
        self.horizon = len(stages.lengths)
        self.steps = sum(stages.lengths)
        self.size = self.horizon * dynamics.input_dim
        if steered and self.size > MAX_PLAN_INPUTS:
            raise ValueError(
                f"horizon times inputs must be at most {MAX_PLAN_INPUTS}, got {self.size}"
            )
        braking_share = settings.input_fraction if settings.room_to_stop else 0.0
        self.layout = PlanLayout(dynamics, stages.lengths, settings.margins, braking_share, steered)
        self.position = np.array(dynamics.position_indices)
        if steered and not self.layout.steerable[::2, self.position].any():
            raise ValueError(
                f"no input moves the position within horizon={self.horizon}, so nothing could be "
                f"avoided; use a longer horizon, or check position_indices"
            )
        self.is_planar = dynamics.dim == 2 and not dynamics.is_jointed
        self.step_seconds = dynamics.step_seconds()
        self.predictor = dynamics.predictor(stages.lengths)
        self.brakes = dynamics.brakes()
        # Most shortcuts lean on slopes that are the same about every plan.
        self.linear_shortcuts = settings.shortcuts and dynamics.linear
        # Plans may be longer, to stop or get round something. That is no reason for more caution.
        self.wary_steps = max(settings.horizon, dynamics.steps_in(settings.look_ahead))

        self.full = self.limits(1.0)
        self.reserved = self.limits(settings.input_fraction)
        self.rest = self.full.rest
        self.half_range = (self.full.high - self.full.low)[0, 0] / 2
        self._resting = np.tile(self.rest, (1, self.horizon, 1))
        self.blocks = self.unblocked = Blocks([1] * self.horizon, dynamics.input_dim)
        if stages.blocks:
            self.blocks = Blocks(stages.blocks, dynamics.input_dim)
        self._constant_slopes: dict[Blocks, Slopes] = {}

    def limits(self, fraction: float) -> Limits:
        """Return the limits for plans whose inputs after the first get `fraction` of the range."""
        limits = self.dynamics.limits(self.horizon, fraction)
        return replace(limits, response_steps=ramp_steps(self.lengths, limits.response_steps))

    def resting(self, count: int) -> Array:
        """Return plans (count, N, m) that do nothing."""
        return self._resting.repeat(count, axis=0)

    def shifted(self, plans: Array) -> Array:
        """Return `plans` (B, N, m) as they stand one step later. They end at rest."""
        moved = np.empty(plans.shape)
        shift(plans, self.lengths, self.rest, moved)
        return moved

    def slopes(self, motion: Motion, inputs: Array, blocks: Blocks) -> Slopes:
        """Return how the motion of the plans `inputs` follows the variables of `blocks`."""
        if blocks in self._constant_slopes:
            return self._constant_slopes[blocks]
        sensitivity = self.predictor.sensitivity(motion, inputs)
        if blocks is not self.unblocked:
            sensitivity = sensitivity._replace(slopes=blocks.merged(sensitivity.slopes))
        slopes = Slopes(sensitivity, self.layout.body)
        if self.dynamics.linear:
            self._constant_slopes[blocks] = slopes
        return slopes
