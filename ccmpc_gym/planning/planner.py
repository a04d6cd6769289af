"""The ladder from a safe plan down to the least bad one, and to braking."""

import logging
from functools import partial

import numpy as np

from ccmpc_gym import checks
from ccmpc_gym.checks import Array
from ccmpc_gym.planning.braking import braking_after, with_braking_at_the_end
from ccmpc_gym.planning.least_bad import least_bad
from ccmpc_gym.planning.problem import Model, Objective, Problem, Search, Trajectory
from ccmpc_gym.planning.settings import SOLVERS
from ccmpc_gym.planning.sides import Patience, Sides
from ccmpc_gym.planning.solvers import make_optimiser
from ccmpc_gym.planning.stages import averaging, shifting

_log = logging.getLogger("ccmpc_gym")

Outcome = tuple[Trajectory, str]  # the status is "optimal", "relaxed" or "fallback"


class Planner:
    """Solves a `Problem` step after step, each time starting from the last plan."""

    def __init__(self, model: Model, solver: str) -> None:
        self.model, self.solver = model, checks.choice("solver", solver, SOLVERS)
        self._optimiser = make_optimiser(solver, model)
        self._rest = model.dynamics.rest_input[None]
        self._shift = shifting(model.frame.lengths) if model.steps > model.horizon else None
        self._fallbacks, self._trouble = 0, ""
        self.reset()

    def reset(self) -> None:
        self.last_inputs, self.last_status, self._steps_left = self.model.resting, "", 0
        self.patience = Patience(self.model.step_seconds)
        self._optimiser.reset()

    def shifted(self, inputs: Array | None = None) -> Array:
        """A plan, or else the last one, one step on and ending at rest."""
        inputs = np.concatenate((self.last_inputs if inputs is None else inputs, self._rest))
        return inputs[1:] if self._shift is None else self._shift @ inputs

    def take_over(self, other: "Planner") -> None:
        """Start afresh from the last plan of `other`, whose stages have other lengths."""
        self.reset()
        inputs = np.tile(self._rest, (self.model.steps, 1))
        known = other.last_inputs.repeat(other.model.frame.lengths, axis=0)[: len(inputs)]
        inputs[: len(known)] = known
        self.last_inputs = averaging(self.model.frame.lengths) @ inputs
        self.last_status = other.last_status

    def keep(self, outcome: Outcome) -> None:
        """Remember the plan whose first input is being applied."""
        plan, self.last_status = outcome
        self.last_inputs = plan.inputs
        self.patience.tick()
        if self.last_status != "fallback":
            self._steps_left = self.model.steps - 1
            return
        self._steps_left -= 1
        self._fallbacks += 1
        if self._fallbacks == 2:
            checks.warn(
                f"the status has been 'fallback' more than once, and such steps carry no promise. "
                f"The cause: {self._trouble}"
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
        attempt, search = partial(self.attempt, problem, objective), Search(problem.reserved)
        sides = Sides(problem, objective, self.attempt, self.patience)
        plan, had_one = attempt(start, search), self.last_status == "optimal"
        # Moved on a step, a plan in long stages is blurred. As it was, it may well still be safe.
        blurred = not plan and had_one and self._shift is not None
        if blurred and (known := problem.judge(self.last_inputs)).safe:
            plan = attempt(known, search) or known
        # A robot that is giving way has chosen its side, and looks again only if that closes.
        if plan or self.last_status != "relaxed":
            plan = sides.reconsider(problem, search, plan)
        if plan:
            return plan, "optimal"
        if (plan := self._giving_way(problem, objective, start, sides)) is None:
            return braking_after(problem, self.shifted(), self._steps_left), "fallback"
        if plan.safe and (plan := problem.judge(plan.inputs)).safe:
            # The start may only have been a poor point to linearise about.
            if safe := attempt(plan, search):
                return safe, "optimal"
            if np.array_equal(search.limits.clip(plan.inputs), plan.inputs):
                return plan, "optimal"
        # The search is local and can lose a plan that it had. Braking often finds one again.
        if had_one and (
            found := with_braking_at_the_end(problem, self.shifted())
            or sides.safe_start(search.limits)
        ):
            return attempt(found, search) or found, "optimal"
        return plan, "relaxed"

    def _giving_way(
        self, problem: Problem, objective: Objective, start: Trajectory, sides: Sides
    ) -> Trajectory | None:
        """A plan for when none is safe. None only if the solver fails."""
        search, in_order = Search(problem.working(self.model.full)), self.model.settings.give_way
        # The reserve answers a surprise: with less caution at once, braking would be put off.
        # Spent step after step, it would only make the robot flee.
        surprised = in_order and self.last_status == "optimal"
        if surprised and (plan := self.attempt(problem, objective, start, search)):
            return plan
        while in_order and (eased := problem.eased()):
            problem, plan = eased, self.attempt(eased, objective, start, search)
            if plan := sides.reconsider(problem, search, plan):
                return plan
        self._trouble = f"the {self.solver} solver found no finite plan; check the robot's units"
        if not start.finite:
            self._trouble = "the dynamics give NaN or infinity along the plan"
        problem = problem.with_cores()
        others = [self.shifted(), *(plan.inputs for plan in sides.starts(search.limits))]
        return least_bad(problem, partial(self.attempt, problem, objective), start, others)


def _is_ctrl_c(error: BaseException | None) -> bool:
    """Compiled code can turn Ctrl-C into an ordinary error that only has it as its cause."""
    while error is not None and not isinstance(error, KeyboardInterrupt):
        error = error.__cause__
    return error is not None
