"""The settings of a planning problem."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from numbers import Real
from statistics import NormalDist
from typing import Any

from ccmpc_gym import checks
from ccmpc_gym.compiled import running_time
from ccmpc_gym.constraints.layout import Margins
from ccmpc_gym.robots.dynamics import MAX_DELAY

MAX_HORIZON = 200
MAX_MARGIN = 1000  # metres
GUESSES = ("never", "correcting", "always")


@dataclass(frozen=True)
class Settings:
    """Holds a filter's settings, which the manual explains. The defaults are the paper's."""

    horizon: int = 15
    gamma: float = 0.5
    confidence: float = 0.97
    zeta: float = 0.03
    use_noise: bool = True
    inflation: float = 0.0
    input_fraction: float = 1.0
    keep_bounds: bool = False
    bounds_margin: float = 0.0
    use_plan: bool = False
    max_iterations: int = 8
    tolerance: float = 0.02
    margin: float | Margins = 0.0
    look_ahead: float = 0.0
    guess_plan: str = "never"
    other_sides: bool = False
    give_way: bool = False
    room_to_stop: bool = True
    scale_inputs: bool = False
    watch_model: bool = False
    delay: int = 0
    shortcuts: bool = False
    time_limit: float | None = None

    def __post_init__(self) -> None:
        if isinstance(self.confidence, Real) and 0 < self.confidence < 0.5:
            raise ValueError(
                f"confidence is the probability of being safe, from 0.5 to 0.999999, not the "
                f"risk: for a risk of {self.confidence:g}, pass confidence={1 - self.confidence:g}"
            )
        checks.integer("horizon", self.horizon, 1, MAX_HORIZON)
        checks.number("gamma", self.gamma, 0, 1)
        checks.number("confidence", self.confidence, 0.5, 0.999999)
        checks.number("zeta", self.zeta, 0, 100)
        checks.number("inflation", self.inflation, 0, 10)
        checks.number("input_fraction", self.input_fraction, 0.01, 1)
        checks.number("bounds_margin", self.bounds_margin, 0, 0.5)
        checks.integer("max_iterations", self.max_iterations, 1, 1000)
        checks.number("tolerance", self.tolerance, 1e-9, 100)
        if isinstance(self.margin, Margins):
            for kind, metres in self.margin._asdict().items():
                checks.number(f"the margin for {kind}", metres, 0, MAX_MARGIN)
        else:
            checks.number("margin, unless it is a mapping by kind,", self.margin, 0, MAX_MARGIN)
        checks.number("look_ahead", self.look_ahead, 0, 100)
        checks.choice("guess_plan", self.guess_plan, GUESSES)
        checks.integer("delay, in steps,", self.delay, 0, MAX_DELAY)
        if self.time_limit is not None:
            checks.number("time_limit, in seconds,", self.time_limit, 0, 3600)
        for field in fields(self):
            if field.type is bool:
                checks.flag(field.name, getattr(self, field.name))

    def deadline(self) -> float:
        """Return the `running_time` at which a step that starts now must stop searching."""
        return math.inf if self.time_limit is None else running_time() + self.time_limit

    @cached_property
    def margins(self) -> Margins:
        """The `margin` for each kind of thing."""
        if isinstance(self.margin, Margins):
            return self.margin
        return Margins._make([float(self.margin)] * len(Margins._fields))

    @property
    def quantile(self) -> float:
        """The number of standard deviations that `confidence` stands for."""
        return NormalDist().inv_cdf(self.confidence)


SETTING_NAMES = tuple(field.name for field in fields(Settings))


def override(settings: Settings, overrides: dict[str, Any]) -> Settings:
    """Return `settings` with a user's `overrides`, or raise `ValueError` if any is bad."""
    checks.keywords(overrides, SETTING_NAMES)
    if "horizon" in overrides:  # whoever names a horizon gets that one
        overrides = {"look_ahead": 0.0, **overrides}
    if isinstance(by_kind := overrides.get("margin"), Mapping):  # other kinds keep their default
        for kind in by_kind:
            checks.choice("each key of margin", kind, Margins._fields)
        overrides = {**overrides, "margin": settings.margins._replace(**by_kind)}
    return replace(settings, **overrides)
