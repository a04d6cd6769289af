"""The filter's named settings, and the strategy that goes with each."""

from dataclasses import replace
from typing import NamedTuple

from ccmpc_gym.filtering.strategies.paper import PaperStrategy
from ccmpc_gym.filtering.strategies.robust import RobustStrategy, SmoothStrategy
from ccmpc_gym.filtering.strategies.strategy import Strategy
from ccmpc_gym.planning.settings import Settings

_BY_GUESS_PLAN: dict[str, type[Strategy]] = {
    "never": PaperStrategy,
    "correcting": RobustStrategy,
    "always": SmoothStrategy,
}


class Preset(NamedTuple):
    """Holds the settings that a user's overrides start from."""

    settings: Settings
    strategy: type[Strategy] | None = None  # None lets the setting `guess_plan` choose

    def strategy_for(self, settings: Settings) -> type[Strategy]:
        """Return the kind of strategy for these settings, which have the user's overrides."""
        return self.strategy or _BY_GUESS_PLAN[settings.guess_plan]


_ROBUST = Settings(
    confidence=0.99,
    inflation=1.88,
    input_fraction=0.6,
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
    "robust": Preset(_ROBUST),
    "smooth": Preset(replace(_ROBUST, guess_plan="always")),
    "paper": Preset(Settings()),
    "deterministic": Preset(Settings(use_noise=False)),
    "distance": Preset(Settings(gamma=1.0)),
    "one-step": Preset(Settings(horizon=1)),
}
