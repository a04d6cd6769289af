"""What an evaluation found: the result of each episode, and the statistics over them."""

import math
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.stats import beta

from ccmpc_gym.evaluation.metrics import mean_metrics


@dataclass(frozen=True)
class Episode:
    """Holds the result of one episode. `env.reset(seed=seed)` and the same policy give it again.

    Attributes:
        seed: the episode's own seed.
        steps: the number of steps that it took.
        collision: whether `info["collision"]` was true at any step.
        out_of_bounds: whether `info["out_of_bounds"]` was true at any step.
        success: whether it ended with `info["is_success"]`, and had no collision.
        unfair_collision: whether `info["unfair_collision"]` was true at any step.
        total_reward: the sum of the rewards.
        min_clearance: the least `info["clearance"]` in metres, or None if none was finite.
        tracking_rms: the RMS of `info["tracking_error"]` in metres, or None if there is none.
        interventions: the number of steps on which the filter changed the action.
        relaxed: the number of steps without a promise of safety, fallbacks included.
        fallbacks: the number of steps on which the solver failed.
        action_change: the mean Euclidean change of the applied action between steps.
        filter_ms: (steps,) the filter's time for each step in milliseconds; empty with no filter.
        model_error: the largest model error in metres, or None if no filter watched its model.
        metrics: the sum over the episode of each `info` key that was asked for.
    """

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
    relaxed: int
    fallbacks: int
    action_change: float
    filter_ms: NDArray[np.float32] = field(compare=False, repr=False)
    model_error: float | None = None
    metrics: dict[str, float] = field(default_factory=dict, hash=False)

    def record(self) -> dict[str, Any]:
        """Return the fields that depend on the seed alone, as a JSON report stores them."""
        record = {item.name: getattr(self, item.name) for item in fields(self)}
        del record["filter_ms"]
        if not self.metrics:
            del record["metrics"]
        return record


def exact_interval(count: int, trials: int) -> tuple[float, float]:
    """Return the 95% Clopper-Pearson interval of a rate, from `count` events in `trials`."""
    low = beta.ppf(0.025, count, trials - count + 1) if count > 0 else 0.0
    high = beta.ppf(0.975, count + 1, trials - count) if count < trials else 1.0
    return float(low), float(high)


@dataclass(frozen=True, repr=False)
class Report:
    """Holds an evaluation's episodes, and gives totals and rates over them.

    A figure with nothing to measure it on is None.

    Attributes:
        records: the result of each finished episode, in the order of their seeds.
        interrupted: whether the run stopped before it had played all its episodes.
    """

    records: tuple[Episode, ...]
    interrupted: bool = False

    def __repr__(self) -> str:
        low, high = self.interval
        stopped = ", interrupted" if self.interrupted else ""
        return (
            f"Report({self.collisions} collisions in {self.episodes} episodes, "
            f"95% interval {low:.2%} to {high:.2%}{stopped})"
        )

    @property
    def episodes(self) -> int:
        """The number of finished episodes."""
        return len(self.records)

    @property
    def collisions(self) -> int:
        """The number of episodes with a collision."""
        return self._total("collision")

    @property
    def collision_rate(self) -> float | None:
        """The share of episodes with a collision."""
        return _ratio(self.collisions, self.episodes)

    @property
    def interval(self) -> tuple[float, float]:
        """The exact 95% interval of the collision rate."""
        return exact_interval(self.collisions, self.episodes)

    @property
    def out_of_bounds(self) -> int:
        """The number of episodes in which the robot left its bounds."""
        return self._total("out_of_bounds")

    @property
    def unfair_collisions(self) -> int:
        """The number of episodes for which the environment reported an unfair collision."""
        return self._total("unfair_collision")

    @property
    def success_rate(self) -> float | None:
        """The share of episodes that ended in success, with no collision."""
        return _ratio(self._total("success"), self.episodes)

    @property
    def tracking_rms(self) -> float | None:
        """The RMS of the tracking error over all steps of all episodes, in metres."""
        squares = []
        steps = 0
        for episode in self.records:
            if episode.tracking_rms is not None:
                squares.append(episode.tracking_rms**2 * episode.steps)
                steps += episode.steps
        mean_square = _ratio(sum(squares), steps)
        return None if mean_square is None else math.sqrt(mean_square)

    @property
    def intervention_rate(self) -> float | None:
        """The share of steps on which the filter changed the action."""
        return _ratio(self._total("interventions"), self._total("steps"))

    @property
    def relaxed_rate(self) -> float | None:
        """The share of steps without a promise of safety, fallbacks included."""
        return _ratio(self._total("relaxed"), self._total("steps"))

    @property
    def fallback_rate(self) -> float | None:
        """The share of steps on which the solver failed."""
        return _ratio(self._total("fallbacks"), self._total("steps"))

    @property
    def action_change(self) -> float | None:
        """The mean Euclidean change of the applied action from one step to the next."""
        total = sum(episode.action_change * (episode.steps - 1) for episode in self.records)
        return _ratio(total, self._total("steps") - self.episodes)

    @property
    def model_error(self) -> float | None:
        """The mean of each episode's largest model error, in metres."""
        errors = [episode.model_error for episode in self.records]
        known = [error for error in errors if error is not None]
        return _ratio(sum(known), len(known))

    @property
    def metrics(self) -> dict[str, float]:
        """For each `info` key that was asked for, the mean of its sum over an episode."""
        return mean_metrics([episode.metrics for episode in self.records])

    @property
    def filter_ms_mean(self) -> float | None:
        """The filter's mean time for a step, in milliseconds."""
        times = self._filter_ms()
        return float(times.mean()) if len(times) else None

    @property
    def filter_ms_p99(self) -> float | None:
        """The 99th percentile of the filter's time for a step, in milliseconds."""
        times = self._filter_ms()
        return float(np.percentile(times, 99)) if len(times) else None

    def to_dict(self) -> dict[str, Any]:
        """Return a row of the JSON report, without the settings that produced it."""
        low, high = self.interval
        row: dict[str, Any] = {
            "episodes": self.episodes,
            "collisions": self.collisions,
            "collision_rate": self.collision_rate,
            "ci_low": low,
            "ci_high": high,
            "out_of_bounds": self.out_of_bounds,
            "success_rate": self.success_rate,
            "unfair_collisions": self.unfair_collisions,
            "tracking_rms": self.tracking_rms,
            "intervention_rate": self.intervention_rate,
            "relaxed_rate": self.relaxed_rate,
            "fallback_rate": self.fallback_rate,
            "action_change": self.action_change,
            "filter_ms_mean": self.filter_ms_mean,
            "filter_ms_p99": self.filter_ms_p99,
            "model_error": self.model_error,
        }
        if metrics := self.metrics:
            row["metrics"] = metrics
        row["records"] = [episode.record() for episode in self.records]
        return row

    def _total(self, field_name: str) -> int:
        return sum(getattr(episode, field_name) for episode in self.records)

    def _filter_ms(self) -> NDArray[np.float32]:
        times = [episode.filter_ms for episode in self.records]
        return np.concatenate(times) if times else np.empty(0, np.float32)


def _ratio(part: float, whole: float) -> float | None:
    return part / whole if whole else None
