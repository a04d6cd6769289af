"""The ladder from a safe plan down to the least bad one, and to braking."""

import logging
from collections.abc import Callable
from functools import cached_property, lru_cache, partial
from typing import NamedTuple

import numpy as np

from ccmpc_gym import checks
from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import compiled
from ccmpc_gym.hooks import Hook, Rebound
from ccmpc_gym.planning.bench import RUNAWAY, TRIAL, Trajectory, copy_into
from ccmpc_gym.planning.braking import braking_after, with_braking_at_the_end
from ccmpc_gym.planning.cost import Cost, Objective
from ccmpc_gym.planning.least_bad import least_bad
from ccmpc_gym.planning.model import Model
from ccmpc_gym.planning.patience import FRESH_PATIENCE, PATIENCE, tick
from ccmpc_gym.planning.problem import FOUND, NOT_FOUND, Problem, Relaxation, Search
from ccmpc_gym.planning.settings import SOLVERS
from ccmpc_gym.planning.sides import Sides
from ccmpc_gym.planning.solvers import make_optimiser
from ccmpc_gym.planning.stages import averaging, shift

_log = logging.getLogger("ccmpc_gym")

OPTIMAL, RELAXED, FALLBACK = range(1, 4)
STATUSES = ("", "optimal", "relaxed", "fallback")
_MOST_SEARCHERS = 16

Outcome = tuple[Trajectory, int]  # with its status


class Memory(NamedTuple):
    """Of each robot's last step."""

    inputs: Array  # (B, N, m)
    status: np.ndarray  # (B,) 0 before the first
    steps_left: np.ndarray  # (B,) of the last plan that was no fallback
    patience: np.ndarray  # (B,) of PATIENCE
    steps: int  # that a plan covers
    dt: float


@compiled
def keep(memory: Memory, robot: int, inputs: Array, status: int) -> None:
    """Remember the plan whose first input is being applied."""
    copy_into(memory.inputs[robot], inputs)
    left = memory.steps_left[robot] if status == FALLBACK else memory.steps
    memory.status[robot], memory.steps_left[robot] = status, left - 1
    tick(memory.patience[robot], memory.dt)


class Planner(Rebound):
    """Solves the `Problem`s of some robots step after step, each time from their last plans."""

    def __init__(self, model: Model, solver: str, robots: int = 1) -> None:
        self.model, self.solver = model, checks.choice("solver", solver, SOLVERS)
        self._optimiser = make_optimiser(solver, model, robots)
        self.shortcuts = self._optimiser.shortcuts
        self.memory = Memory(
            np.tile(model.resting, (robots, 1, 1)), np.zeros(robots, np.int64),
            np.zeros(robots, np.int64), np.array([FRESH_PATIENCE] * robots, PATIENCE),
            model.steps, model.step_seconds,
        )  # fmt: skip
        self.stuck: set[int] = set()  # robots whose best side is a halt; for its reader to clear
        self._fallbacks, self._trouble = 0, ""

    def reset(self, robot: int) -> None:
        inputs, status, steps_left, patience, _, _ = self.memory
        inputs[robot], patience[robot] = self.model.resting, FRESH_PATIENCE
        status[robot] = steps_left[robot] = 0
        self.stuck.discard(robot)
        self._optimiser.reset(robot)

    def shifted(self, robot: int) -> Array:
        """Its last plan, one step on and ending at rest."""
        model, inputs = self.model, np.empty(self.model.resting.shape)
        shift(self.memory.inputs[robot], model.lengths, model.full.rest, inputs)
        return inputs

    def take_over(self, other: "Planner", robot: int) -> None:
        """Start afresh from its last plan in `other`, whose stages have other lengths."""
        self.reset(robot)
        inputs = np.tile(self.model.full.rest, (self.model.steps, 1))
        known = other.memory.inputs[robot].repeat(other.model.lengths, axis=0)[: len(inputs)]
        inputs[: len(known)] = known
        self.memory.inputs[robot] = averaging(self.model.frame.lengths) @ inputs
        self.memory.status[robot] = other.memory.status[robot]

    @cached_property
    def searcher(self) -> Callable[[Problem, Cost, Relaxation | None], Hook]:
        """As the `Optimiser`'s, but whatever goes wrong in a search, the episode goes on."""
        return lru_cache(_MOST_SEARCHERS)(self._guarded)

    def _guarded(self, problem: Problem, cost: Cost, relaxation: Relaxation | None) -> Hook:
        grades, unguarded = self.model.bench.plans.grades, None

        def search(robot: int, aim: int) -> int:
            nonlocal unguarded
            if grades.item(TRIAL) == RUNAWAY:
                return NOT_FOUND
            try:
                unguarded = unguarded or self._optimiser.searcher(problem, cost, relaxation)
                return unguarded(robot, aim)
            except Exception as error:
                self._note(error)
                return NOT_FOUND

        return search

    def _note(self, error: Exception) -> None:
        if _is_ctrl_c(error):
            raise KeyboardInterrupt from None
        _log.debug("the %s solver failed", self.solver, exc_info=True)
        reason = " ".join(f"{type(error).__name__}: {error}".split())
        self._trouble = f"the {self.solver} solver failed with {reason:.300}"

    def attempt(
        self, robot: int, problem: Problem, objective: Objective, start: Trajectory, search: Search
    ) -> Trajectory | None:
        """One search, from and to a `Trajectory`."""
        plans, state_targets, input_targets, limits = self.model.bench
        plans.put(start)
        cost, state_targets[:], input_targets[:] = objective
        limits.box[:], limits.norms[:], _ = search.limits
        outcome = self.searcher(problem, cost, search.relaxation)(robot, search.aim)
        return plans.take(TRIAL) if outcome == FOUND else None

    def solve(self, robot: int, problem: Problem, objective: Objective) -> Outcome:
        """One whole step, which it remembers."""
        start = problem.start(self.shifted(robot))
        first = self.attempt(robot, problem, objective, start, Search(problem.reserved))
        plan, status = self.go_on(robot, problem, objective, start, first)
        keep(self.memory, robot, plan.inputs, status)
        return plan, status

    def go_on(
        self,
        robot: int,
        problem: Problem,
        objective: Objective,
        start: Trajectory,
        plan: Trajectory | None,
    ) -> Outcome:
        """Down the ladder, from the `plan` that a first search from `start` gave."""
        attempt, search = partial(self.attempt, robot, problem, objective), Search(problem.reserved)
        patience, stuck = self.memory.patience[robot], partial(self.stuck.add, robot)
        sides = Sides(problem, objective, partial(self.attempt, robot), patience, stuck)
        had_one = (last_status := self.memory.status.item(robot)) == OPTIMAL
        # Moved on a step, a plan in long stages is blurred. As it was, it may well still be safe.
        blurred = not plan and had_one and self.model.steps > self.model.horizon
        if blurred and (known := problem.judge(self.memory.inputs[robot])).safe:
            plan = attempt(known, search) or known
        # A robot that is giving way has chosen its side, and looks again only if that closes.
        if plan or last_status != RELAXED:
            plan = sides.reconsider(problem, search, plan)
        if plan:
            return plan, OPTIMAL
        if (plan := self._giving_way(robot, problem, objective, start, sides)) is None:
            return self._fallback(robot, problem), FALLBACK
        if plan.safe and (plan := problem.judge(plan.inputs)).safe:
            # The start may only have been a poor point to linearise about.
            if safe := attempt(plan, search):
                return safe, OPTIMAL
            if np.array_equal(search.limits.clip(plan.inputs), plan.inputs):
                return plan, OPTIMAL
        # The search is local and can lose a plan that it had. Braking often finds one again.
        if had_one and (
            found := with_braking_at_the_end(problem, self.shifted(robot))
            or sides.safe_start(search.limits)
        ):
            return attempt(found, search) or found, OPTIMAL
        return plan, RELAXED

    def _fallback(self, robot: int, problem: Problem) -> Trajectory:
        self._fallbacks += 1
        if self._fallbacks == 2:
            checks.warn(
                f"the status has been 'fallback' more than once, and such steps carry no promise. "
                f"The cause: {self._trouble}"
            )
        return braking_after(problem, self.shifted(robot), self.memory.steps_left.item(robot))

    def _giving_way(
        self, robot: int, problem: Problem, objective: Objective, start: Trajectory, sides: Sides
    ) -> Trajectory | None:
        """A plan for when none is safe. None only if the solver fails."""
        search, in_order = Search(problem.working(self.model.full)), self.model.settings.give_way
        # The reserve answers a surprise: with less caution at once, braking would be put off.
        # Spent step after step, it would only make the robot flee.
        surprised = in_order and self.memory.status.item(robot) == OPTIMAL
        if surprised and (plan := self.attempt(robot, problem, objective, start, search)):
            return plan
        while in_order and (eased := problem.eased()):
            problem, plan = eased, self.attempt(robot, eased, objective, start, search)
            if plan := sides.reconsider(problem, search, plan):
                return plan
        self._trouble = f"the {self.solver} solver found no finite plan; check the robot's units"
        if not start.finite:
            self._trouble = "the dynamics give NaN or infinity along the plan"
        problem = problem.with_cores()
        others = [self.shifted(robot), *(plan.inputs for plan in sides.starts(search.limits))]
        return least_bad(problem, partial(self.attempt, robot, problem, objective), start, others)


def _is_ctrl_c(error: BaseException | None) -> bool:
    """Compiled code can turn Ctrl-C into an ordinary error that only has it as its cause."""
    while error is not None and not isinstance(error, KeyboardInterrupt):
        error = error.__cause__
    return error is not None
