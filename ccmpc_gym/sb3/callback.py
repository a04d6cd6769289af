"""A callback that adds safety figures to a training log."""

from collections import deque

from stable_baselines3.common.callbacks import BaseCallback

from ccmpc_gym.planning.status import UNPROMISED

_RATE_WINDOW = 2000  # steps; SAC ends a rollout at every step, which is too short for a rate


class SafetyCallback(BaseCallback):
    """Logs safety figures to the model's logger, and so to TensorBoard.

    `safety/collisions`, `safety/out_of_bounds` and `safety/episodes` count from the start of
    training. They are saved with the model, so they carry on when it resumes.
    `safety/intervention_rate`, `safety/relaxed_rate` and the mean `safety/model_error` cover the
    latest 2,000 steps.
    """

    def __init__(self) -> None:
        super().__init__()
        self.totals = dict.fromkeys(("collisions", "out_of_bounds", "episodes"), 0)
        self._intervened: deque[bool] = deque(maxlen=_RATE_WINDOW)
        self._relaxed: deque[bool] = deque(maxlen=_RATE_WINDOW)
        self._model_errors: deque[float] = deque(maxlen=_RATE_WINDOW)

    def _on_training_start(self) -> None:
        is_resuming = self.model.num_timesteps > 0
        earlier = getattr(self.model, "safety_totals", {}) if is_resuming else {}
        self.totals = {name: earlier.get(name, 0) for name in self.totals}
        # As an attribute of the model, the totals are saved with it.
        self.model.safety_totals = self.totals  # type: ignore[attr-defined]

    def _on_step(self) -> bool:
        for info, done in zip(self.locals["infos"], self.locals["dones"], strict=True):
            self.totals["collisions"] += bool(info.get("collision"))
            self.totals["out_of_bounds"] += bool(info.get("out_of_bounds"))
            self.totals["episodes"] += bool(done)
            self._intervened.append(bool(info.get("intervened")))
            self._relaxed.append(info.get("filter_status") in UNPROMISED)
            self._model_errors.append(info.get("model_error", 0.0))
        if self.locals["dones"].any():
            self._record()  # off-policy algorithms write their log when an episode ends
        return True

    def _on_rollout_end(self) -> None:
        self._record()

    def _record(self) -> None:
        for name, total in self.totals.items():
            self.logger.record(f"safety/{name}", total)
        self.logger.record("safety/intervention_rate", _rate(self._intervened))
        self.logger.record("safety/relaxed_rate", _rate(self._relaxed))
        self.logger.record("safety/model_error", sum(self._model_errors) / len(self._model_errors))


def _rate(flags: deque[bool]) -> float:
    return flags.count(True) / len(flags)
