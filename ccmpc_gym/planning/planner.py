"""The ladder from a safe plan down to the least bad one, and to braking."""

import logging
import warnings
from functools import partial

import numpy as np

from ccmpc_gym import checks
from ccmpc_gym.checks import Array
from ccmpc_gym.planning.least_bad import least_bad
from ccmpc_gym.planning.problem import (
    Model,
    Objective,
    Problem,
    Search,
    Trajectory,
)
from ccmpc_gym.planning.settings import SOLVERS
from ccmpc_gym.planning.solvers import make_optimiser

_log = logging.getLogger("ccmpc_gym")

Outcome = tuple[Trajectory, str]  # the status is "optimal", "relaxed" or "fallback"


class Planner:
    """Solves a `Problem` step after step, each time starting from the last plan."""

    def __init__(self, model: Model, solver: str) -> None:
        self.model, self.solver = model, checks.choice("solver", solver, SOLVERS)
        self._optimiser = make_optimiser(solver, model)
        self._rest = model.dynamics.rest_input[None]
        self._fallbacks, self._trouble = 0, ""
        self.reset()

    def reset(self) -> None:
        self.last_inputs = np.tile(self.model.dynamics.rest_input, (self.model.horizon, 1))
        self._steps_left, self._last_was_safe = 0, False
        self._optimiser.reset()

    def shifted(self) -> Array:
        """The last plan one step on, ending at rest."""
        return np.concatenate((self.last_inputs[1:], self._rest))

    def keep(self, outcome: Outcome) -> None:
        """Remember the plan whose first input is being applied."""
        plan, status = outcome
        self.last_inputs, self._last_was_safe = plan.inputs, status == "optimal"
        if status != "fallback":
            self._steps_left = self.model.horizon - 1
            return
        self._steps_left -= 1
        self._fallbacks += 1
        if self._fallbacks == 2:
            warnings.warn(
                f"the status has been 'fallback' more than once, and such steps carry no promise. "
                f"The cause: {self._trouble}",
                stacklevel=3,
            )

    def attempt(
        self, problem: Problem, objective: Objective, start: Trajectory, search: Search
    ) -> Trajectory | None:
        """One run of the solver. Whatever goes wrong in it, the episode must go on."""
        if not start.finite:
            return None
        try:
            return self._optimiser.improve(problem, objective, start, search)
        except Exception as error:
            if _is_ctrl_c(error):
                raise KeyboardInterrupt from None
            _log.debug("the %s solver failed", self.solver, exc_info=True)
            reason = " ".join(f"{type(error).__name__}: {error}".split())
            self._trouble = f"the {self.solver} solver failed with {reason:.300}"
            return None

    def solve(self, problem: Problem, objective: Objective, start: Trajectory) -> Outcome:
        box = self.model.reserved_box
        plan = self.attempt(problem, objective, start, Search(box))
        if plan is not None:
            return plan, "optimal"
        self._trouble = f"the {self.solver} solver found no finite plan; check the robot's units"
        if not start.finite:
            self._trouble = "the dynamics give NaN or infinity along the plan"
        attempt = partial(self.attempt, problem, objective)
        relaxed = least_bad(problem, attempt, start, self.shifted())
        if relaxed is None:
            return self._fall_back(problem), "fallback"
        if relaxed.safe:
            # The start may only have been a poor point to linearise about.
            plan = attempt(relaxed, Search(box))
            if plan is not None:
                return plan, "optimal"
            if ((box[0] <= relaxed.inputs) & (relaxed.inputs <= box[1])).all():
                return relaxed, "optimal"
        if (known := self._carried_on(problem)) is not None:
            return attempt(known, Search(box)) or known, "optimal"
        return relaxed, "relaxed"

    def _carried_on(self, problem: Problem) -> Trajectory | None:
        """The last plan, if that was safe and still is once braking is added at its end.

        The search is local and can lose a plan that it had. Among walls, this finds it again.
        """
        if not self._last_was_safe or not (coasting := problem.start(self.shifted())).finite:
            return None
        low, high = self.model.reserved_box[:, -1] - self._rest
        change = self.model.dynamics.stopping_input(coasting.states[-2]) - self._rest[0]
        within = np.clip(change, low, high)
        straight = change * np.divide(within, change, np.ones(len(change)), where=change != 0).min()
        for last in (0.0, straight, within):
            inputs = coasting.inputs.copy()
            inputs[-1] += last
            if (plan := problem.judge(inputs.clip(*self.model.reserved_box))).safe:
                return plan
        return None

    def _fall_back(self, problem: Problem) -> Trajectory:
        """What is left of the last good plan, and then braking."""
        dynamics, inputs, state = self.model.dynamics, self.shifted(), problem.state[0]
        with np.errstate(all="ignore"):
            for stage in range(self.model.horizon):
                if stage >= self._steps_left:
                    inputs[stage] = dynamics.brake(state)
                state = dynamics.step(state, inputs[stage])
        return problem.start(inputs)


def _is_ctrl_c(error: BaseException | None) -> bool:
    """Compiled code can turn Ctrl-C into an ordinary error that only has it as its cause."""
    while error is not None and not isinstance(error, KeyboardInterrupt):
        error = error.__cause__
    return error is not None
