"""The filter's named settings, and the strategy that goes with each."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

from ccmpc_gym.filtering.builder import SECONDS_TO_FALL
from ccmpc_gym.filtering.strategies.paper import PaperStrategy
from ccmpc_gym.filtering.strategies.robust import RobustStrategy, SmoothStrategy
from ccmpc_gym.filtering.strategies.strategy import Strategy
from ccmpc_gym.planning.settings import Settings
from ccmpc_gym.robots.agility import typical_length
from ccmpc_gym.robots.dynamics import Dynamics
from ccmpc_gym.robots.response import INPUT_FRACTION, stops_at_once

_DEFAULT_MARGIN = 0.01  # of the robot's length
_GREATEST_GAMMA = 0.67  # so that even a long step leaves room for a surprise within it

_BY_GUESS_PLAN: dict[str, type[Strategy]] = {
    "never": PaperStrategy,
    "correcting": RobustStrategy,
    "always": SmoothStrategy,
}


class Preset(NamedTuple):
    """Holds the settings that a user's overrides start from."""

    settings: Settings
    strategy: type[Strategy] | None = None  # None lets the setting `guess_plan` choose
    scaled_settings: Callable[[Dynamics], dict[str, Any]] | None = None  # derived from the robot

    def settings_for(self, dynamics: Dynamics) -> Settings:
        """Return the settings for this robot, before any overrides."""
        scaled = self.scaled_settings(dynamics) if self.scaled_settings else {}
        return replace(self.settings, **scaled)

    def strategy_for(self, settings: Settings) -> type[Strategy]:
        """Return the kind of strategy for these settings, which have the user's overrides."""
        return self.strategy or _BY_GUESS_PLAN[settings.guess_plan]


def _scaled_to(dynamics: Dynamics) -> dict[str, Any]:
    """Return the defaults of `robust` and `smooth` that depend on the robot."""
    periods_in_a_step = max(dynamics.step_seconds() / SECONDS_TO_FALL, 1)
    compounded_gamma = round(1 - (1 - _ROBUST.gamma) ** periods_in_a_step, 2)
    return {
        "margin": _DEFAULT_MARGIN * typical_length(dynamics),
        "gamma": min(compounded_gamma, _GREATEST_GAMMA),
        "input_fraction": 1.0 if stops_at_once(dynamics) else INPUT_FRACTION,
    }


_ROBUST = Settings(
    confidence=0.99,
    zeta=0.015,
    inflation=1.88,
    input_fraction=INPUT_FRACTION,
    keep_bounds=True,
    bounds_margin=0.02,
    use_plan=True,
    look_ahead=1.5,
    guess_plan="correcting",
    other_sides=True,
    give_way=True,
    scale_inputs=True,
    watch_model=True,
    shortcuts=True,
)

PRESETS = {
    "robust": Preset(_ROBUST, scaled_settings=_scaled_to),
    "smooth": Preset(replace(_ROBUST, guess_plan="always"), scaled_settings=_scaled_to),
    "paper": Preset(Settings()),
    "deterministic": Preset(Settings(use_noise=False)),
    "distance": Preset(Settings(gamma=1.0)),
    "one-step": Preset(Settings(horizon=1)),
}
