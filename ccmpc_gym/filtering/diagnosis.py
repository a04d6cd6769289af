"""The filter's warnings that its model is far off, the robot is inside something, or its solver
fails. Each names the likely cause."""

from functools import cached_property

import numpy as np

from ccmpc_gym import checks
from ccmpc_gym.checks import Array
from ccmpc_gym.filtering.input_rates import InputRates
from ccmpc_gym.filtering.model_error import ModelWatch
from ccmpc_gym.planning.problem import Problem, Solver, entered
from ccmpc_gym.planning.warm_start import FALLBACK, RELAXED, Outcome
from ccmpc_gym.robots.agility import agility, length_of
from ccmpc_gym.robots.dynamics import Dynamics
from ccmpc_gym.robots.motion import REPLAY_SECONDS

_LARGE, _LARGE_SHARE = 0.1, 0.25  # of its length, and of what a slow robot can cover in the window
_EVIDENCE = 1.5, 12  # seconds and steps; both must have passed
_LONGEST_DELAY, _MOST_DELAYS = 0.6, 60  # seconds, and steps
_EXPLAINED, _LESSENED = 0.3, 0.6  # of the error is left by a delay that explains it, or helps
_MOST_STARTS = 30
_FIT = (
    "Check its dt, limits and max_input_rate, or fit one to recorded steps with LinearDynamics.fit"
)
_FIT_AGAIN = (
    "The fitted model leaves something out: fit more of the robot's state, or narrow input_bounds "
    "and state_bounds to where the robot is linear"
)


class FallbackWarning:
    """Given once, at the second fallback."""

    def __init__(self) -> None:
        self._seen = 0

    def consider(self, outcome: Outcome, solver: Solver) -> None:
        before, self._seen = self._seen, self._seen + outcome.status.tolist().count(FALLBACK)
        if before < 2 <= self._seen:
            cause = solver.trouble or "the solver found no finite plan; check the robot's units"
            if not outcome.plans.finite.all():
                cause = "the dynamics give NaN or infinity along the plan"
            checks.warn(
                f"the status has been 'fallback' more than once, and such steps carry no promise. "
                f"The cause: {cause}"
            )


class InsideWarning:
    """Given once, when a robot starts a step inside a wall, an obstacle or itself."""

    def __init__(self) -> None:
        self._given = False

    def consider(self, problem: Problem, outcome: Outcome) -> None:
        if self._given or max(outcome.status.tolist()) < RELAXED:
            return
        things = [one for one in problem.constraints if one.cause not in ("barrier", "bounds")]
        if entered(problem._replace(constraints=things), outcome.plans).any():
            self._given = True
            checks.warn(
                "a wall, an obstacle, a link or another robot lies inside the robot's body, so its "
                "steps read 'relaxed' and it is led out. If the sensor sees the robot itself, "
                "leave those points out (a ScanMap has min_range); else check its size, its state "
                "and the frame of reference"
            )


class Alarm:
    def __init__(self, dynamics: Dynamics, delay: int) -> None:
        self._dynamics, self._delay, self._given = dynamics, delay, False
        self._evidence = min(max(dynamics.steps_in(_EVIDENCE[0]), _EVIDENCE[1]), 500)

    def consider(self, watch: ModelWatch, rates: InputRates, robot: int) -> None:
        steps, fitted = watch.steps.item(robot) + 1, rates.found[robot]
        if (
            self._given
            or steps < self._evidence
            or not (fitted or watch.errors[robot] > self.large)
        ):
            return
        self._given = True
        checks.warn(
            f"the model misses the robot's position by more than {self.large:.2g} m within "
            f"{REPLAY_SECONDS} s, so the filter keeps further from things (see model_error). "
            f"{self._advice(*watch.history(robot), rates, robot)}"
        )

    @cached_property
    def large(self) -> float:
        """The metres of an error that is worth a warning."""
        trial = agility(self._dynamics, 1.0)
        reach = float(np.interp(REPLAY_SECONDS, trial.seconds, trial.reach[:, 0]))
        return min(_LARGE * length_of(self._dynamics), _LARGE_SHARE * reach or np.inf)

    def _advice(self, states: Array, commands: Array, rates: InputRates, robot: int) -> str:
        dynamics, told, inputs = self._dynamics, self._delay, rates.as_given(commands)
        most = min(max(dynamics.steps_in(_LONGEST_DELAY), 3), _MOST_DELAYS, len(states) // 3)
        shifts = range(-min(told, most), most + 1)
        misses = {shift: _misses(dynamics, states, inputs, shift, shifts) for shift in shifts}
        best = min(shifts, key=lambda shift: misses[shift][-1])
        left, now = misses[best][-1], misses[0][-1]
        if rates.found[robot]:
            found = (
                f"{one:.2g}" for one in rates.smoother.changes[robot] / dynamics.step_seconds()
            )
            return (
                f"The robot seems to follow its inputs at a limited rate, which the filter now "
                f"allows for. To be safe from the first step, give the dynamics its limits, about "
                f"max_input_rate=[{', '.join(found)}]; or fit a model with LinearDynamics.fit"
            )
        if left < _EXPLAINED * now:
            return f"The robot seems to get its inputs after another delay: try delay={told + best}"
        if len(misses[0]) > 2 and misses[0][0] > 0.5 * now:
            return "The state seems noisy: smooth it, or give its error as margin"
        advice = _FIT_AGAIN if hasattr(dynamics, "report") else _FIT
        return advice + (f"; or try delay={told + best}" if left < _LESSENED * now else "")


def _misses(dynamics: Dynamics, states: Array, inputs: Array, shift: int, shifts: range) -> Array:
    """The mean miss in metres after each step of a window, if inputs come `shift` steps later."""
    first, end = shifts[-1], len(states) + shifts[0]
    window = min(dynamics.steps_in(REPLAY_SECONDS), (end - first) // 2)
    starts = np.unique(np.linspace(first, end - window - 1, _MOST_STARTS).astype(int))
    steps, position = starts[:, None] + np.arange(window), list(dynamics.position_indices)
    motion, _ = dynamics.predictor((1,) * window).predict(states[starts], inputs[steps - shift])
    offsets = (motion.knots[:, 2::2] - states[steps + 1])[..., position]
    return np.nan_to_num(np.linalg.norm(offsets, axis=2).mean(axis=0), nan=np.inf)
