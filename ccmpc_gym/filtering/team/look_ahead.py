"""How far a team's robots plan: in single steps, and always far enough to end at rest."""

import numpy as np

from ccmpc_gym import checks
from ccmpc_gym.checks import Array
from ccmpc_gym.constraints.interface import Condition
from ccmpc_gym.filtering.look_ahead import LookAhead
from ccmpc_gym.planning.model import MAX_PLAN_INPUTS, Model
from ccmpc_gym.planning.settings import MAX_HORIZON, Settings
from ccmpc_gym.planning.warm_start import WarmStart
from ccmpc_gym.robots.dynamics import Dynamics
from ccmpc_gym.robots.turning import seconds_to_turn_round

_FEWEST = 15  # steps, whatever the horizon
_MOST_TO_GET_ROUND = 50  # steps; each is a stage, and so takes time
_SPARE = 1.5  # times the steps that it takes to stop


class TeamLookAhead(LookAhead):
    """A plan never gets shorter within an episode, as it would lose its stop."""

    in_team, _warned = True, False

    def __init__(
        self,
        dynamics: Dynamics,
        settings: Settings,
        conditions: tuple[Condition, ...],
        count: int,
        warns: bool,
    ) -> None:
        # It never warns, as it lengthens any horizon that is too short.
        super().__init__(dynamics.hovering(), settings, conditions, count, warns=False)

    @property
    def most_stages(self) -> int:
        return self._longest

    def _lengths(self, seconds: float, round_seconds: float) -> tuple[int, int, int]:
        settings, steps_in = self._settings, self._dynamics.steps_in
        longest = min(MAX_HORIZON, MAX_PLAN_INPUTS // self._dynamics.input_dim)
        to_get_round = min(steps_in(round_seconds), _MOST_TO_GET_ROUND)
        to_turn = steps_in(seconds_to_turn_round(self._dynamics, settings.input_fraction))
        shortest = max(settings.horizon, _FEWEST, to_turn * bool(seconds))
        return min(shortest, longest), min(max(steps_in(seconds), to_get_round), longest), longest

    @property
    def ample(self) -> int:
        return self._ample

    def look_far(self, robots: np.ndarray, warm: WarmStart) -> None:
        """From now on, these robots look as far ahead as they would alone."""
        for robot in robots.tolist():
            while self.level(self.numbers[robot]).model.steps < self._ample:
                self._change(robot, self.numbers[robot] + 2, warm)

    def stretch_if_stuck(self, warm: WarmStart) -> None:
        self.look_far(np.flatnonzero(warm.stuck), warm)
        warm.stuck[:] = False

    def _stopping_shares(self, model: Model, states: Array, lag: Array | float = 0) -> Array:
        shares = super()._stopping_shares(model, states, lag) / self._settings.input_fraction
        if model.steps == self._longest and shares.max() > 1 and not self._warned:
            self._warned = True
            checks.warn(
                f"a robot in a team must be able to stop within {model.steps} steps, and one is "
                f"too fast for that, so it is slowed down. Filter at a longer dt"
            )
        return _SPARE * shares

    def _carry_over(self, robot: int, before: Model, model: Model, warm: WarmStart) -> None:
        """The warm start has a stage for each step of the longest plan already."""
