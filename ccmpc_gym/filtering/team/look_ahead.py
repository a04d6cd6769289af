"""How far a team's robots plan: in single steps, and always far enough to end at rest."""

from collections.abc import Callable

import numpy as np

from ccmpc_gym import checks
from ccmpc_gym.checks import Array, Integers
from ccmpc_gym.filtering.look_ahead import LookAhead
from ccmpc_gym.filtering.strategies.strategy import Strategy
from ccmpc_gym.planning.model import MAX_PLAN_INPUTS, Model
from ccmpc_gym.planning.settings import MAX_HORIZON, Settings
from ccmpc_gym.planning.warm_start import WarmStart
from ccmpc_gym.robots.actuators.actuator import Actuator
from ccmpc_gym.robots.dynamics import Dynamics
from ccmpc_gym.robots.turning import seconds_to_turn_round

_FEWEST = 15  # steps, whatever the horizon
_MOST_TO_GET_ROUND = 50  # steps; each is a stage, and so takes time
_SPARE = 1.5  # times the steps that it takes to stop


class TeamLookAhead(LookAhead):
    """Never shortens a plan within an episode, as that would lose its stop."""

    _warned = False

    def __init__(
        self,
        dynamics: Dynamics,
        settings: Settings,
        count: int,
        actuator: Actuator,
        make_strategy: Callable[..., Strategy],
        warns: bool,
    ) -> None:
        # It lengthens any horizon that is too short, so it need not warn of one.
        super().__init__(dynamics.hovering(), settings, count, actuator, make_strategy, warns=False)

    @property
    def steps_ahead(self) -> int:
        """It includes the steps that a robot would need on seeing an obstacle."""
        return max(super().steps_ahead, self._ample)

    def look_far(self, robots: Integers, warm: WarmStart) -> None:
        """From now on, let these robots look as far ahead as they would alone."""
        for robot in robots.tolist():
            while self.levels[robot].model.steps < self._ample:
                self._change(robot, self._longer(self.levels[robot]), warm)

    def stretch_if_stuck(self, warm: WarmStart) -> None:
        self.look_far(np.flatnonzero(warm.stuck), warm)
        warm.stuck[:] = False

    def _set_lengths(self, seconds: float, seconds_to_get_round: float) -> None:
        steps_in = self._dynamics.steps_in
        turn = seconds_to_turn_round(self._dynamics, self._settings.input_fraction)
        shortest = max(self._settings.horizon, _FEWEST, steps_in(turn) if seconds else 0)
        ample = max(steps_in(seconds), min(steps_in(seconds_to_get_round), _MOST_TO_GET_ROUND))
        longest = min(MAX_HORIZON, MAX_PLAN_INPUTS // self._dynamics.input_dim)
        self._shortest = min(shortest, longest)
        self._ample = min(ample, longest)
        self._longest = self.most_stages = longest

    def _stopping_shares(self, model: Model, states: Array, lag: Array | float = 0) -> Array:
        shares = super()._stopping_shares(model, states, lag) / model.settings.input_fraction
        if model.steps == self._longest and shares.max() > 1 and not self._warned:
            self._warned = True
            checks.warn(
                f"a robot in a team must be able to stop within {model.steps} steps, and one is "
                f"too fast for that, so it is slowed down. Filter at a longer dt"
            )
        return _SPARE * shares

    def _restage(self, robot: int, before: Model, model: Model, warm: WarmStart) -> None:
        """Do nothing: the warm start has a stage for each step of the longest plan already."""
