"""The warning that the model is far off, which names the likely cause."""

from functools import cached_property

import numpy as np

from ccmpc_gym import checks
from ccmpc_gym.checks import Array, Integers
from ccmpc_gym.filtering.adaptation.actuation import Actuation
from ccmpc_gym.filtering.adaptation.history import History
from ccmpc_gym.filtering.adaptation.model_error import ModelErrorMonitor
from ccmpc_gym.filtering.adaptation.replays import Simulator
from ccmpc_gym.robots.agility import agility, typical_length
from ccmpc_gym.robots.motion import REPLAY_SECONDS

_LARGE = 0.1  # of the robot's length
_LARGE_SHARE = 0.25  # of what a slow robot can cover in a replay
_EVIDENCE_SECONDS = 1.5
_EVIDENCE_STEPS = 12, 500  # the least and the most that those seconds count as
_NOISY = 0.5  # of the oldest replay's miss; if the youngest misses by more, the cause is noise
_FIT = (
    "Check its dt, limits and max_input_rate, or fit one to recorded steps with LinearDynamics.fit"
)
_FIT_AGAIN = (
    "The fitted model leaves something out: fit more of the robot's state, or narrow input_bounds "
    "and state_bounds to where the robot is linear"
)


class ModelWarning:
    """Warns once for a filter of `count` robots."""

    def __init__(self, simulator: Simulator, count: int) -> None:
        self._dynamics = simulator.dynamics
        self._can_tell_noise = simulator.stages > 2
        self._given = False
        self._evidence = np.clip(self._dynamics.steps_in(_EVIDENCE_SECONDS), *_EVIDENCE_STEPS)
        self._unsettled_at = np.zeros(count, np.int64)  # the step

    def reset(self, robots: Integers) -> None:
        """Start a new episode for these robots."""
        self._unsettled_at[robots] = 0

    def postpone(self, robot: int, step: int) -> None:
        """Note that the cause of a robot's misses is in doubt at this step, so advice must wait."""
        self._unsettled_at[robot] = step

    @cached_property
    def large_error(self) -> float:
        """The metres of a model error that is worth a warning."""
        trial = agility(self._dynamics, 1.0)
        reach = float(np.interp(REPLAY_SECONDS, trial.seconds, trial.reach[:, 0]))
        return min(_LARGE * typical_length(self._dynamics), _LARGE_SHARE * reach or np.inf)

    def consider(
        self, history: History, actuation: Actuation, monitor: ModelErrorMonitor, robot: int
    ) -> None:
        """Warn if this robot has for a while not been as declared, or had a large error."""
        since = max(history.first_steps[robot], self._unsettled_at[robot])
        if self._given or history.steps[robot] - since < self._evidence:
            return
        if settings := self._identified_settings(actuation, robot):
            message = (
                f"the model misses the robot, which seems to follow its commands late or slowly. "
                f"The filter now allows for that. To be safe from the first step, give "
                f"{' and '.join(settings)}; or fit a model with LinearDynamics.fit"
            )
        elif monitor.errors[robot] > self.large_error:
            message = (
                f"the model misses the robot's position by more than {self.large_error:.2g} m "
                f"within {REPLAY_SECONDS} s, so the filter keeps further from things (see "
                f"model_error). {self._advice(monitor.errors_by_age(robot))}"
            )
        else:
            return
        self._given = True
        checks.warn(message)

    def _identified_settings(self, actuation: Actuation, robot: int) -> list[str]:
        response = actuation.response_of(robot)
        settings = []
        if response.delay != actuation.declared_response(robot).delay:
            or_more = " or more, as it looks no further" * (response.delay == actuation.longest)
            settings.append(f"the filter delay={response.delay}{or_more}")
        if actuation.has_fitted_rates[robot]:
            rates = response.parameters / self._dynamics.step_seconds()
            listed = ", ".join(f"{rate:.2g}" for rate in rates)
            settings.append(f"the dynamics about max_input_rate=[{listed}]")
        return settings

    def _advice(self, errors_by_age: Array) -> str:
        if self._can_tell_noise and errors_by_age[0] > _NOISY * errors_by_age[-1]:
            return "The state seems noisy: smooth it, or give its error as margin"
        return _FIT_AGAIN if hasattr(self._dynamics, "report") else _FIT
