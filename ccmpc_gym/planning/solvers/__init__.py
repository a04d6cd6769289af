"""One module for each solver, imported only when that solver is chosen."""

from typing import Protocol

from ccmpc_gym.checks import Array
from ccmpc_gym.planning.convex import ConvexIterations
from ccmpc_gym.planning.problem import Problem, Relaxation, Trajectory


class Optimiser(Protocol):
    def improve(
        self, start: Trajectory, box: Array, relaxation: Relaxation | None, any_safe: bool
    ) -> Trajectory | None:
        """A locally best plan with inputs in `box`, or None if no safe one was found.

        With a relaxation the plan need not be safe. With `any_safe` it need not be the best.
        Raises if the solver gives up.
        """


def make_optimiser(solver: str, problem: Problem) -> Optimiser:
    if solver == "daqp":
        from ccmpc_gym.planning.solvers.daqp_qp import solve

        return ConvexIterations(problem, solve)
    if solver == "clarabel":
        from ccmpc_gym.planning.solvers.clarabel_qp import solve

        return ConvexIterations(problem, solve)
    from ccmpc_gym.planning.solvers.ipopt_nlp import IpoptNLP

    return IpoptNLP(problem)
