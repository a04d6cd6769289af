"""The warnings that the solver fails, or that a robot is inside something. Each names a cause."""

from ccmpc_gym import checks
from ccmpc_gym.planning.problem import Problem, starts_inside
from ccmpc_gym.planning.warm_start import Decision


class FallbackWarning:
    """Warns once, at the second fallback."""

    def __init__(self) -> None:
        self._fallbacks = 0

    def consider(self, problem: Problem, decision: Decision) -> None:
        """Count the fallbacks of one decision."""
        before = self._fallbacks
        self._fallbacks += decision.solved.tolist().count(False)
        if before < 2 <= self._fallbacks:
            cause = problem.solver.trouble
            if not decision.plans.finite.all():
                cause = "the dynamics give NaN or infinity along the plan"
            cause = cause or "the solver found no finite plan; check the robot's units"
            checks.warn(
                f"the status has been 'fallback' more than once, and such steps carry no promise. "
                f"The cause: {cause}"
            )


class InsideWarning:
    """Warns once, when a robot starts a step inside a wall, an obstacle or itself."""

    def __init__(self) -> None:
        self._given = False

    def consider(self, problem: Problem, decision: Decision) -> None:
        """Look for such a robot in one decision."""
        if self._given:
            return
        things = [one for one in problem.constraints if one.cause not in ("barrier", "bounds")]
        if starts_inside(problem.with_constraints(things), decision.plans).any():
            self._given = True
            checks.warn(
                "a wall, an obstacle, a link or another robot lies inside the robot's body, so its "
                "steps read 'relaxed' and it is led out. If the sensor sees the robot itself, "
                "leave those points out (a ScanMap has min_range); else check its size, its state "
                "and the frame of reference"
            )
