"""What is constant in a filter's problems."""

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.constraints.layout import PlanLayout
from ccmpc_gym.planning.settings import Settings
from ccmpc_gym.planning.stages import Blocks, block_lengths, graded_lengths, shift, stage_lengths
from ccmpc_gym.robots.dynamics import Dynamics
from ccmpc_gym.robots.motion import Motion, Sensitivity

MAX_PLAN_INPUTS = 1000
_NOISE = 1e-2  # of half an input's range


class Model:
    """One filter's robot, stages and input limits. It holds buffers, so it is not shared.

    Its `horizon` stages cover at least `steps` steps. Unless `steered`, it only checks inputs.
    With `ramps`, it is for robots that follow their commands at a limited rate.
    `in_team`, it has a stage for each step, so that a plan stays the same when it is shifted.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        settings: Settings,
        steps: int = 0,
        steered: bool = True,
        ramps: bool = False,
        in_team: bool = False,
    ) -> None:
        self.dynamics, self.settings, self.in_team = dynamics, settings, in_team
        self.horizon = steps if in_team else settings.horizon
        self.size = self.horizon * dynamics.input_dim
        if steered and self.size > MAX_PLAN_INPUTS:
            raise ValueError(
                f"horizon times inputs must be at most {MAX_PLAN_INPUTS}, got {self.size}"
            )
        lengths = (graded_lengths if ramps else stage_lengths)(self.horizon, steps)
        braking = settings.input_fraction * (settings.room_to_stop and not in_team)
        self.layout = PlanLayout(dynamics, lengths, settings.margin, braking, steered)
        if steered and not self.layout.steerable[::2, dynamics.position_indices].any():
            raise ValueError(
                f"no input moves the position within horizon={self.horizon}, so nothing could be "
                f"avoided; use a longer horizon, or check position_indices"
            )
        self.steps, self.lengths = sum(lengths), np.array(lengths)
        self.step_seconds = dynamics.step_seconds()
        self.predictor, self.brakes = dynamics.predictor(lengths), dynamics.brakes()
        # They lean on slopes that are the same about every plan.
        self.shortcuts = settings.shortcuts and dynamics.linear
        self.position = np.array(dynamics.position_indices)
        self.keeps_right = in_team and dynamics.dim > 1 and not dynamics.is_jointed
        # Plans may be longer, to stop or get round something. That is no reason for more caution.
        self.wary_steps = max(settings.horizon, dynamics.steps_in(settings.look_ahead))
        self.full = dynamics.limits(self.horizon)
        self.reserved = dynamics.limits(self.horizon, settings.input_fraction)
        self.rest, self.half_range = self.full.rest, (self.full.high - self.full.low)[0, 0] / 2
        self._resting = np.tile(self.rest, (1, self.horizon, 1))
        self.stages = self.blocks = Blocks([1] * self.horizon, len(self.rest))
        self.ramps = ramps
        if in_team and not ramps:  # the last stage must stand still on its own
            self.blocks = Blocks([*block_lengths(self.horizon - 1), 1], len(self.rest))
        elif self.shortcuts and not ramps:
            self.blocks = Blocks(block_lengths(self.horizon), len(self.rest))
        self._constant: dict[Blocks, Sensitivity] = {}

    def resting(self, count: int) -> Array:
        """Plans (count, N, m) that give no input."""
        return self._resting.repeat(count, axis=0)

    def shifted(self, inputs: Array) -> Array:
        """Plans (B, N, m) one step on, and ending at rest."""
        moved = np.empty(inputs.shape)
        shift(inputs, self.lengths, self.rest, moved)
        if self.in_team:  # it may take an input to stand still, as against gravity
            needed = np.abs(inputs[:, -1] - self.rest) > _NOISE * self.half_range
            moved[:, -1] = np.where(needed, inputs[:, -1], self.rest)
        return moved

    def sensitivity(self, motion: Motion, inputs: Array, blocks: Blocks) -> Sensitivity:
        """Of the states, by the variables of `blocks`."""
        if blocks in self._constant:
            return self._constant[blocks]
        of_states = self.predictor.sensitivity(motion, inputs)
        if blocks is not self.stages:
            of_states = of_states._replace(slopes=blocks.merged(of_states.slopes))
        if self.dynamics.linear:
            self._constant[blocks] = of_states
        return of_states
