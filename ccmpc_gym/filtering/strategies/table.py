"""The strategy for a robot that can apply only the rows of a table.

Rounding a safe input to a row would void its plan, so each row is tested as a plan's first input.
Whether a row is allowed never depends on which one is proposed: that is what makes a mask true.
"""

import numpy as np

from ccmpc_gym.batch import cheapest, repeated, update, where
from ccmpc_gym.checks import Array, Mask
from ccmpc_gym.filtering.strategies.intent import Intent
from ccmpc_gym.filtering.strategies.paper import PaperStrategy
from ccmpc_gym.filtering.strategies.rounding import Rounding
from ccmpc_gym.filtering.strategies.strategy import Proposal, Strategy
from ccmpc_gym.planning.problem import Problem, Solution, Trajectory, tried
from ccmpc_gym.planning.warm_start import Decision, WarmStart
from ccmpc_gym.robots.dynamics import Dynamics
from ccmpc_gym.robots.table import matching_rows

_NEAREST = 3  # rows that are tested before the rest, as one of them is usually safe


class TableStrategy(Strategy):
    """Tests rows with the attempts of a `continuous` strategy, and steers as near as they allow.

    Its warm start's memory (B, m) is the error by which the wanted input was last rounded. That is
    added to the next correction, or a gentle sidestep would never be taken.

    In each method, `rows` (B, n, m) are those that each robot may choose from, and may repeat.

    Args:
        table: (n, m) the input of each action.
        robot: the dynamics with their own limits.
    """

    def __init__(self, continuous: PaperStrategy, table: Array, robot: Dynamics) -> None:
        self._continuous = continuous
        self._table = table
        self._rounding = Rounding(robot, continuous.model, table)
        self.model = continuous.model
        self.costs = continuous.costs
        self.candidates = len(table)

    def decide(self, problem: Problem, proposal: Proposal, warm: WarmStart) -> Decision:
        action = proposal.inputs
        roomy = self._rounding.with_room(problem, warm.inputs)
        solution = self._test(roomy, action[:, None], warm.inputs, warm)
        decision = Decision.of(solution, warm._replace(memory=np.zeros(action.shape)))
        decision = decision.or_else(self._substitute, roomy, proposal, solution.plans, warm)
        if roomy is not problem:  # a promise needs no allowance for rounding
            decision = decision.or_else(self._judged_anew, problem, decision)
        return self._continuous.carried_over(problem, action, decision)

    def allowed(self, problem: Problem, valid: Mask, warm: WarmStart) -> Mask:
        """Return the rows (B, n) that `decide` would keep: the safe ones, or else the least bad."""
        problem = self._rounding.with_room(problem, warm.inputs)
        rows = self._rows(valid, len(valid))
        safe = self._test(problem, rows, warm.inputs, warm).found.reshape(valid.shape)
        if none := where(~safe.max(axis=1)):
            allowed, _, _ = self._recover(*none.take(problem, rows, warm))
            safe = none.put(safe, allowed)
        return safe

    def _substitute(
        self, problem: Problem, proposal: Proposal, unsafe: Trajectory, warm: WarmStart
    ) -> Decision:
        """Take the allowed row that is nearest to the input that the filter would steer with."""
        action = proposal.inputs
        rows = self._rows(proposal.valid, len(action))
        steered = self._steer(problem, action, unsafe, warm)
        wanted = steered.plans.inputs[:, 0] + warm.memory
        distances = self._distances(problem, rows, wanted)
        is_action = _equal(rows, action)
        order = np.where(is_action, np.inf, distances).argsort(kind="stable")
        alternatives = np.take_along_axis(rows, order[:, :-1, None], axis=1)  # all but the action
        solution = Solution.none(unsafe)
        for some in np.hsplit(alternatives, [_NEAREST]):
            if some.size:
                solution = solution.or_else(self._first_safe, problem, some, warm)

        decision = Decision.of(solution, steered.warm)
        if none := where(~solution.found):
            allowed, options, after = self._recover(*none.take(problem, rows, warm))
            costs = none.of(np.where(is_action, -1, distances))  # now the action may be allowed
            best = cheapest(np.where(allowed, costs, np.inf), len(allowed)).of(options)
            wanted = none.put(wanted, _wanted_in_danger(after, none.of(warm)))
            decision = none.put(decision, after._replace(plans=best.plans, safe=best.found))
        rounded_off = _reached(problem, wanted) - _reached(problem, decision.plans.inputs[:, 0])
        limit = self.model.half_range
        return decision._replace(
            warm=decision.warm._replace(memory=rounded_off.clip(-limit, limit))
        )

    def _recover(
        self, problem: Problem, rows: Array, warm: WarmStart
    ) -> tuple[Mask, Solution, Decision]:
        """Where no row continues the last plan, test them again on the best plan of any inputs.

        That is the plan for the previous step's action, so a mask can name the result in advance.

        Returns:
            The rows (B, n) that are allowed, a plan for each row, and the decision for any inputs.
        """
        best = self._steer(problem, warm.proposed, tried(problem, warm.inputs).plans, warm)
        options = self._test(problem, rows, best.plans.inputs, best.warm, hopeful=best.safe)
        allowed = options.found.reshape(rows.shape[:2])
        wanted = _wanted_in_danger(best, warm)
        allowed = update(~allowed.max(axis=1), allowed, self._nearest, problem, rows, wanted)
        return allowed, options, best

    def _nearest(self, problem: Problem, rows: Array, inputs: Array) -> Mask:
        """Return which of each robot's rows (B, n) is nearest to its `inputs` (B, m)."""
        nearest = self._distances(problem, rows, inputs).argmin(axis=1)
        return _equal(rows, rows[np.arange(len(rows)), nearest])

    def _judged_anew(self, problem: Problem, decision: Decision) -> Decision:
        """Return the decision as safe where the chosen row has a safe plan in this `problem`."""
        inputs = decision.plans.inputs
        solution = self._plan_from(problem, inputs[:, 0], inputs, decision.warm, decision.solved)
        return update(solution.found, decision, Decision.of, solution, decision.warm)

    def _first_safe(self, problem: Problem, rows: Array, warm: WarmStart) -> Solution:
        solutions = self._test(problem, rows, warm.inputs, warm)
        return cheapest(~solutions.found, len(rows)).of(solutions)

    def _test(
        self,
        problem: Problem,
        rows: Array,
        later: Array,
        warm: WarmStart,
        hopeful: Mask | None = None,
    ) -> Solution:
        """For each robot and row in turn, look for a safe plan near `later` that starts with it."""
        count, size, width = rows.shape
        if size > 1:
            problem, later, warm, hopeful = repeated(count, size).take(
                problem, later, warm, hopeful
            )
        solution = self._plan_from(problem, rows.reshape(-1, width), later, warm, hopeful)
        return self._rounding.able_to_brake(problem, solution)

    def _plan_from(
        self, problem: Problem, row: Array, later: Array, warm: WarmStart, hopeful: Mask | None
    ) -> Solution:
        """Look for a safe plan that starts with each robot's `row` (B, m). Search if `hopeful`."""
        intent = Intent(row, self._continuous.action_cost)
        solution = self._continuous.with_no_solve(problem, intent, later)
        return solution.or_else(self._continue, problem, intent, solution.plans, warm, only=hopeful)

    def _continue(
        self, problem: Problem, intent: Intent, unsafe: Trajectory, warm: WarmStart
    ) -> Solution:
        """Search for continuations. Where there is none, the plan still starts with its row."""
        problem = self._continuous.scaled(problem, intent)
        solution = self._continuous.continuation(problem, intent, unsafe, warm)
        return solution.or_else(Solution.none, unsafe)

    def _steer(
        self, problem: Problem, action: Array, unsafe: Trajectory, warm: WarmStart
    ) -> Decision:
        intent = self.intent(problem, Proposal(action))
        return self._continuous.steer(
            self._continuous.scaled(problem, intent), intent, unsafe, warm
        )

    def _rows(self, valid: Mask | None, count: int) -> Array:
        """Return the table for each robot, with a valid row in the place of each that is not."""
        valid = np.ones((count, self.candidates), bool) if valid is None else valid
        return self._table[np.where(valid, range(self.candidates), valid.argmax(axis=1)[:, None])]

    def _distances(self, problem: Problem, rows: Array, inputs: Array) -> Array:
        """Return the squared distances (B, n) from each robot's rows to its input.

        What the actuator makes of them counts: at a limited rate, a small change takes a far row.
        """
        each_row = repeated(*rows.shape[:2]).of(problem)
        reached = _reached(each_row, rows.reshape(-1, rows.shape[2])).reshape(rows.shape)
        gaps = reached - _reached(problem, inputs)[:, None]
        return ((gaps / self.model.half_range) ** 2).sum(axis=2)

    def fresh(self, count: int) -> WarmStart:
        return super().fresh(count)._replace(memory=np.zeros((count, len(self.model.rest))))

    def accepted(self, proposal: Proposal) -> Proposal:
        inputs = matching_rows(self.model.dynamics, self._table, proposal.inputs)
        return self._continuous.accepted(proposal)._replace(inputs=inputs)

    def intent(self, problem: Problem, proposal: Proposal) -> Intent:
        """Take the row as it is: it cannot be slowed down, and a plan for it is not used."""
        return Intent(proposal.inputs, self._continuous.action_cost)

    def guess(self, problem: Problem, action: Array) -> Array:
        return self._continuous.guess(problem, action)


def _wanted_in_danger(best: Decision, warm: WarmStart) -> Array:
    """Return the inputs (B, m) to come near to, if no row is safe.

    What was rounded off while the robot was still safe is left out: it may be a wish to speed up.
    """
    return best.plans.inputs[:, 0] + warm.memory * ~warm.safe[:, None]


def _reached(problem: Problem, commands: Array) -> Array:
    """Return the inputs (B, m) that the robots get at this step from these `commands`."""
    return problem.reached(commands[:, None].copy())[:, 0]


def _equal(rows: Array, inputs: Array) -> Mask:
    return (rows == inputs[:, None]).all(axis=2)
