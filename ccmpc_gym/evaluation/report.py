"""What an evaluation found."""

import math
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
from scipy.stats import beta

from ccmpc_gym.evaluation.metrics import mean_metrics


@dataclass(frozen=True)
class Episode:
    """One rollout. `env.reset(seed=seed)` and the same policy give it again."""

    seed: int
    steps: int
    collision: bool
    out_of_bounds: bool
    success: bool
    unfair_collision: bool
    total_reward: float
    min_clearance: float | None
    tracking_rms: float | None
    interventions: int
    relaxed: int  # steps without a promise, fallbacks included
    fallbacks: int
    action_change: float
    filter_ms: np.ndarray = field(compare=False, repr=False)  # for each step; empty if no filter
    model_error: float | None = None  # the largest; None if no filter watched its model
    metrics: dict[str, float] = field(default_factory=dict, hash=False)  # sums of `info` keys

    def record(self) -> dict[str, Any]:
        """Everything that depends on the seed alone."""
        record = {item.name: getattr(self, item.name) for item in fields(self) if item.compare}
        return record if self.metrics else {k: v for k, v in record.items() if k != "metrics"}


def exact_interval(count: int, trials: int) -> tuple[float, float]:
    """The 95% Clopper-Pearson interval of a rate."""
    low = beta.ppf(0.025, count, trials - count + 1) if count > 0 else 0.0
    high = beta.ppf(0.975, count + 1, trials - count) if count < trials else 1.0
    return float(low), float(high)


@dataclass(frozen=True, repr=False)
class Report:
    """Totals and rates over `records`. A figure with nothing to measure it on is None."""

    records: tuple[Episode, ...]
    interrupted: bool = False

    def __repr__(self) -> str:
        low, high = self.interval
        stopped = ", interrupted" if self.interrupted else ""
        return (
            f"Report({self.collisions} collisions in {self.episodes} episodes, "
            f"95% interval {low:.2%} to {high:.2%}{stopped})"
        )

    def _total(self, name: str) -> Any:
        return sum(getattr(episode, name) for episode in self.records)

    @property
    def episodes(self) -> int:
        return len(self.records)

    @property
    def collisions(self) -> int:
        return self._total("collision")

    @property
    def collision_rate(self) -> float | None:
        return _ratio(self.collisions, self.episodes)

    @property
    def interval(self) -> tuple[float, float]:
        """The exact 95% interval of the collision rate."""
        return exact_interval(self.collisions, self.episodes)

    @property
    def out_of_bounds(self) -> int:
        return self._total("out_of_bounds")

    @property
    def unfair_collisions(self) -> int:
        return self._total("unfair_collision")

    @property
    def success_rate(self) -> float | None:
        return _ratio(self._total("success"), self.episodes)

    @property
    def tracking_rms(self) -> float | None:
        """Over all steps of all episodes, in metres."""
        known = [(e.tracking_rms, e.steps) for e in self.records if e.tracking_rms is not None]
        mean = _ratio(sum(rms**2 * n for rms, n in known), sum(n for _, n in known))
        return None if mean is None else math.sqrt(mean)

    @property
    def intervention_rate(self) -> float | None:
        return _ratio(self._total("interventions"), self._total("steps"))

    @property
    def relaxed_rate(self) -> float | None:
        return _ratio(self._total("relaxed"), self._total("steps"))

    @property
    def fallback_rate(self) -> float | None:
        return _ratio(self._total("fallbacks"), self._total("steps"))

    @property
    def action_change(self) -> float | None:
        """The mean Euclidean change of the applied action from one step to the next."""
        total = sum(e.action_change * (e.steps - 1) for e in self.records)
        return _ratio(total, self._total("steps") - self.episodes)

    @property
    def model_error(self) -> float | None:
        """The mean of each episode's largest, in metres."""
        known = [e.model_error for e in self.records if e.model_error is not None]
        return _ratio(sum(known), len(known))

    @property
    def metrics(self) -> dict[str, float]:
        """For each `info` key that was asked for, the mean of its sum over an episode."""
        return mean_metrics([episode.metrics for episode in self.records])

    def _filter_ms(self) -> np.ndarray:
        return np.concatenate([np.empty(0, np.float32), *(e.filter_ms for e in self.records)])

    @property
    def filter_ms_mean(self) -> float | None:
        times = self._filter_ms()
        return float(times.mean()) if len(times) else None

    @property
    def filter_ms_p99(self) -> float | None:
        times = self._filter_ms()
        return float(np.percentile(times, 99)) if len(times) else None

    def to_dict(self) -> dict[str, Any]:
        """A row of the JSON report, less the settings that produced it."""
        low, high = self.interval
        leading = ("episodes", "collisions", "collision_rate")
        trailing = (
            "out_of_bounds", "success_rate", "unfair_collisions", "tracking_rms",
            "intervention_rate", "relaxed_rate", "fallback_rate", "action_change",
            "filter_ms_mean", "filter_ms_p99", "model_error",
        )  # fmt: skip
        return {
            **{name: getattr(self, name) for name in leading},
            "ci_low": low,
            "ci_high": high,
            **{name: getattr(self, name) for name in trailing},
            **({"metrics": metrics} if (metrics := self.metrics) else {}),
            "records": [episode.record() for episode in self.records],
        }


def _ratio(part: float, whole: float) -> float | None:
    return part / whole if whole else None
