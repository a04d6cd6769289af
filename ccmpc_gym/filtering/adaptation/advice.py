"""The warning that the model is far off, which names the likely cause."""

from functools import cached_property

import numpy as np

from ccmpc_gym import checks
from ccmpc_gym.checks import Array
from ccmpc_gym.filtering.adaptation.actuation import Actuation
from ccmpc_gym.filtering.adaptation.model_error import ModelErrorMonitor
from ccmpc_gym.robots.agility import agility, typical_length
from ccmpc_gym.robots.dynamics import Dynamics
from ccmpc_gym.robots.motion import REPLAY_SECONDS

_LARGE = 0.1  # of the robot's length
_LARGE_SHARE = 0.25  # of what a slow robot can cover in a replay
_EVIDENCE_SECONDS = 1.5
_EVIDENCE_STEPS = 12, 500  # the least and the most that those seconds count as
_LONGEST_DELAY = 0.6  # seconds
_DELAY_STEPS = 3, 60  # the least and the most that those seconds count as
_EXPLAINED = 0.3  # of the error is left by a delay that explains it
_LESSENED = 0.6  # and by one that helps
_MOST_STARTS = 30
_FIT = (
    "Check its dt, limits and max_input_rate, or fit one to recorded steps with LinearDynamics.fit"
)
_FIT_AGAIN = (
    "The fitted model leaves something out: fit more of the robot's state, or narrow input_bounds "
    "and state_bounds to where the robot is linear"
)


class ModelWarning:
    """Warns once, for a filter that was told of a `delay` of so many steps."""

    def __init__(self, dynamics: Dynamics, delay: int) -> None:
        self._dynamics = dynamics
        self._delay = delay
        self._given = False
        self._evidence = np.clip(dynamics.steps_in(_EVIDENCE_SECONDS), *_EVIDENCE_STEPS)

    @cached_property
    def large_error(self) -> float:
        """The metres of a model error that is worth a warning."""
        trial = agility(self._dynamics, 1.0)
        reach = float(np.interp(REPLAY_SECONDS, trial.seconds, trial.reach[:, 0]))
        return min(_LARGE * typical_length(self._dynamics), _LARGE_SHARE * reach or np.inf)

    def consider(self, monitor: ModelErrorMonitor, actuation: Actuation, robot: int) -> None:
        """Warn if this robot's error is large, or its rates were fitted, and it has run a while."""
        if self._given or monitor.steps.item(robot) + 1 < self._evidence:
            return
        if actuation.identified[robot]:
            rates = ", ".join(f"{rate:.2g}" for rate in actuation.rates_of(robot))
            advice = (
                f"The robot seems to follow its inputs at a limited rate, which the filter now "
                f"allows for. To be safe from the first step, give the dynamics its limits, about "
                f"max_input_rate=[{rates}]; or fit a model with LinearDynamics.fit"
            )
        elif monitor.errors[robot] > self.large_error:
            states, commands = monitor.history(robot)
            advice = self._advice(states, actuation.as_declared(commands))
        else:
            return
        self._given = True
        checks.warn(
            f"the model misses the robot's position by more than {self.large_error:.2g} m within "
            f"{REPLAY_SECONDS} s, so the filter keeps further from things (see model_error). "
            f"{advice}"
        )

    def _advice(self, states: Array, inputs: Array) -> str:
        """Replay the robot's history with other delays, and say what would explain its misses."""
        dynamics = self._dynamics
        most = min(np.clip(dynamics.steps_in(_LONGEST_DELAY), *_DELAY_STEPS), len(states) // 3)
        shifts = range(-min(self._delay, most), most + 1)
        misses = {shift: _misses(dynamics, states, inputs, shift, shifts) for shift in shifts}
        best = min(shifts, key=lambda shift: misses[shift][-1])
        miss = misses[0][-1]
        other_delay = f"try delay={self._delay + best}"
        if misses[best][-1] < _EXPLAINED * miss:
            return f"The robot seems to get its inputs after another delay: {other_delay}"
        if len(misses[0]) > 2 and misses[0][0] > 0.5 * miss:
            return "The state seems noisy: smooth it, or give its error as margin"
        advice = _FIT_AGAIN if hasattr(dynamics, "report") else _FIT
        return f"{advice}; or {other_delay}" if misses[best][-1] < _LESSENED * miss else advice


def _misses(dynamics: Dynamics, states: Array, inputs: Array, shift: int, shifts: range) -> Array:
    """Return the mean miss in metres after each step of a replay, if inputs come `shift` later."""
    first, end = shifts[-1], len(states) + shifts[0]
    window = min(dynamics.steps_in(REPLAY_SECONDS), (end - first) // 2)
    starts = np.unique(np.linspace(first, end - window - 1, _MOST_STARTS).astype(int))
    steps = starts[:, None] + np.arange(window)
    motion, _ = dynamics.predictor((1,) * window).predict(states[starts], inputs[steps - shift])
    offsets = (motion.knots[:, 2::2] - states[steps + 1])[..., dynamics.position_indices]
    return np.nan_to_num(np.linalg.norm(offsets, axis=2).mean(axis=0), nan=np.inf)
