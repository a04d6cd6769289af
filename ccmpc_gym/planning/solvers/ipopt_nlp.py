"""The non-convex problem, solved by IPOPT through CasADi: sparse, with exact derivatives."""

from typing import Any

import casadi
import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.constraints import chance
from ccmpc_gym.constraints.kernels import BARRIER_BACKOFF, LIMIT_BACKOFF, clip_into
from ccmpc_gym.planning.problem import Cost, Problem, Relaxation, Trajectory

_OPTIONS = {
    "print_time": False,
    "show_eval_warnings": False,
    "calc_lam_p": False,
    "ipopt.print_level": 0,
    "ipopt.sb": "yes",
    "ipopt.max_iter": 500,
    "ipopt.tol": 1e-6,
    "ipopt.constr_viol_tol": 1e-6,
    "ipopt.mu_init": 1e-3,  # the start is the last plan, so it is near the answer
}
_SMOOTHING = 1e-10  # keeps square roots differentiable at zero


class IpoptNLP:
    """Builds a solver once for each cost and each doubling of the obstacle count."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._built: dict[tuple[Cost, Relaxation | None, int], Any] = {}
        # IPOPT stays on a line of symmetry if it starts there.
        shape = problem.full_box[0].shape
        self._tie_break = 1e-3 * problem.half_range.reshape(shape) * np.sin(np.arange(shape[1]) + 1)

    def improve(
        self, start: Trajectory, box: Array, relaxation: Relaxation | None, any_safe: bool
    ) -> Trajectory | None:
        problem = self.problem
        count, horizon = len(problem.means), problem.horizon
        capacity = count and 1 << (count - 1).bit_length()
        key = (problem.cost, relaxation, capacity)
        if key not in self._built:
            if len(self._built) > 32:
                self._built.clear()
            self._built[key] = _build(problem, relaxation, capacity)
        solver, lower = self._built[key]
        lower = lower.copy()
        stages = horizon - problem.first_stage
        lower[count * stages : capacity * stages] = -np.inf  # the padding binds nothing
        slots = np.minimum(np.arange(capacity), count - 1)
        parameters = (
            problem.state, problem.state_targets, problem.input_targets,
            problem.hessian(problem.dynamics.sensitivity(problem.state, start.inputs))[1],
            problem.means[slots, : horizon + 1], problem.shapes[slots], problem.noise[slots],
        )  # fmt: skip
        slack = np.empty(0) if relaxation is None else problem.shortfalls(start.states)
        state_low, state_high = self._state_box(relaxation)
        result = solver(
            x0=_join(start.inputs + self._tie_break, start.states[1:], slack),
            p=_join(*parameters),
            lbx=_join(box[0], state_low, np.zeros(len(slack))),
            ubx=_join(box[1], state_high, np.full(len(slack), np.inf)),
            lbg=lower,
            ubg=np.where(np.arange(len(lower)) < len(lower) - state_low.size, np.inf, 0.0),
        )
        stats = solver.stats()
        if stats["return_status"] == "Infeasible_Problem_Detected":
            return None
        inputs = np.empty_like(start.inputs)
        if not (stats["success"] and clip_into(result["x"].full().ravel(), box, inputs)):
            raise RuntimeError(f"IPOPT stopped with status {stats['return_status']}")
        plan = problem.judge(inputs)
        return plan if plan.safe or relaxation is not None else None

    def _state_box(self, relaxation: Relaxation | None) -> tuple[Array, Array]:
        """Hard limits on a single state go to IPOPT as bounds, which it handles fastest."""
        problem = self.problem
        box = np.full((2, problem.horizon, problem.dynamics.state_dim), np.inf)
        if relaxation is None:
            where, terms = problem.limits
            simple = terms[:, 1] == 0
            at = ((terms[simple, 0] > 0).astype(int), where[simple, 0] - 1, where[simple, 1])
            np.minimum.at(box, at, terms[simple, 2] - LIMIT_BACKOFF)
        return -box[0], box[1]


def _join(*parts: Any) -> Array:
    return np.concatenate([np.ravel(part) for part in parts])


def _build(problem: Problem, relaxation: Relaxation | None, capacity: int) -> tuple[Any, Array]:
    """The solver, and the lower bounds of its constraints: barriers, limits, then dynamics."""
    dynamics, horizon, symbol = problem.dynamics, problem.horizon, casadi.SX.sym
    n, m, dim = dynamics.state_dim, dynamics.input_dim, dynamics.dim
    inputs, future, present = symbol("u", m, horizon), symbol("x", n, horizon), symbol("x0", n)
    slack = symbol("slack", 0 if relaxation is None else horizon + 1)
    state_targets, input_targets = symbol("xt", n, horizon + 1), symbol("ut", m, horizon)
    scale = symbol("scale")
    means = symbol("mean", dim, horizon + 1, capacity)
    shapes = symbol("W", dim, dim, horizon + 1, capacity)
    noises = symbol("S", dim, dim, capacity)
    states = casadi.horzcat(present, future)

    objective = scale * _cost(problem.cost, states - state_targets, inputs - input_targets) / 2
    if relaxation is not None:
        objective += casadi.dot(relaxation.linear + relaxation.quadratic * slack / 2, slack)

    constraints = []
    for mean, shape, noise in zip(means, shapes, noises, strict=True):
        offsets = states[list(dynamics.position_indices), :] - mean
        for now in range(problem.first_stage, horizon):
            constraints.append(
                _barrier_room(
                    problem,
                    (offsets[:, now], offsets[:, now + 1]),
                    (shape[now], shape[now + 1]),
                    noise,
                    None if relaxation is None else slack[now],
                )
            )
    for (stage, i, j), (a, b, bound) in zip(
        *(part.tolist() for part in problem.limits), strict=True
    ):
        room = bound - LIMIT_BACKOFF - a * states[i, stage] - b * states[j, stage]
        if relaxation is not None:
            constraints.append(room + slack[horizon])
        elif b != 0:
            constraints.append(room)
    constraints += [
        future[:, now] - dynamics.step(states[:, now], inputs[:, now]) for now in range(horizon)
    ]

    flat_shapes = [shape for obstacle in shapes for shape in obstacle]
    nlp = {
        "x": casadi.veccat(inputs, future, slack),
        "p": casadi.veccat(
            present, state_targets, input_targets, scale, *means, *flat_shapes, *noises
        ),
        "f": objective,
        "g": casadi.vertcat(*constraints),
    }
    return casadi.nlpsol("planner", "ipopt", nlp, _OPTIONS), np.zeros(nlp["g"].numel())


def _cost(cost: Cost, state_errors: Any, input_errors: Any) -> Any:
    total = casadi.dot(casadi.DM(cost.state_weights.T), state_errors[:, 1:] ** 2)
    total += casadi.dot(casadi.DM(cost.input_weights.T), input_errors**2)
    if cost.lyapunov_weight:
        values = casadi.DM(cost.state_weights[-1]).T @ state_errors**2
        slack = casadi.fmax(values[1:] - (1 - cost.lyapunov_rate) * values[:-1], 0)
        total += cost.lyapunov_weight * casadi.sumsqr(slack)
    return total


def _barrier_room(
    problem: Problem, offsets: tuple[Any, Any], shapes: tuple[Any, Any], noise: Any, slack: Any
) -> Any:
    """The paper's constraint; with a slack, the same set written as a distance in metres."""
    settings = problem.settings
    mean, variance = chance.condition_moments(offsets, shapes, noise, settings.gamma)
    margin = chance.chance_margin(mean, variance + _SMOOTHING, settings.quantile, settings.zeta)
    if slack is None:
        return margin - 2 * BARRIER_BACKOFF
    squared = chance.barrier(offsets[1], shapes[1]) + 1
    needed = casadi.sqrt(casadi.fmax(squared - margin, _SMOOTHING))
    radius = casadi.sqrt(problem.dynamics.dim / casadi.trace(shapes[1]))
    return radius * (casadi.sqrt(squared + _SMOOTHING) - needed - BARRIER_BACKOFF) + slack
