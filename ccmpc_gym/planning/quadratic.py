"""A cost as a quadratic in the variables of a QP: one for each input and block of stages."""

from typing import NamedTuple

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import helper, vectorised
from ccmpc_gym.constraints.interface import INDEX
from ccmpc_gym.planning.bench import TRIAL, Bench
from ccmpc_gym.planning.cost import Cost, weighted_squares
from ccmpc_gym.planning.model import Model
from ccmpc_gym.planning.problem import Relaxation
from ccmpc_gym.planning.subproblem import Subproblem


class Terms(NamedTuple):
    """K blocks have V = K m variables."""

    edges: np.ndarray  # (K + 1,) the stages at which the blocks meet
    point: Array  # (K, m) the trial plan's variables
    slopes: Array  # (2 N + 1, n, V) of its knots
    state_weights: Array
    input_weights: Array
    scale: Array  # (1,) the factor that brings the cost to order one
    extra: Array  # (V,) added to the gradient
    gradient: Array


class Quadratic:
    """A `subproblem` with room for `capacity` rows. The bench's trial plan must be finite."""

    def __init__(
        self,
        model: Model,
        cost: Cost,
        relaxation: Relaxation | None,
        edges: np.ndarray,
        capacity: int,
    ) -> None:
        self._model, self._cost, dynamics = model, cost, model.dynamics
        prices = np.empty(0) if relaxation is None else relaxation.quadratic
        point, self._blocks = np.zeros((len(edges) - 1, dynamics.input_dim)), None
        if len(point) < model.horizon:
            self._blocks = np.kron(
                np.eye(len(point)).repeat(np.diff(edges), 0), np.eye(len(point.T))
            )
        hessian = np.diag(np.concatenate([np.zeros(point.size), prices]))
        constant = not cost.lyapunov_weight and (dynamics.linear or not cost.has_states)
        self.subproblem = Subproblem(hessian, capacity, constant, relaxation is not None)
        if relaxation is not None:
            self.subproblem.gradient[point.size :] = relaxation.linear
        self.span = np.zeros(model.frame.steerable.shape)
        self.terms = Terms(
            edges, point, np.zeros((*self.span.shape, point.size)), cost.state_weights,
            cost.input_weights, np.ones(1), np.zeros(point.size), self.subproblem.gradient,
        )  # fmt: skip
        self._follow(with_curvature=True)

    def follow_trial(self) -> None:
        """Bring all that depends on the plan up to date, if the robot or the cost is not linear."""
        self._follow(with_curvature=not self.subproblem.constant_cost)

    def _follow(self, with_curvature: bool) -> None:
        model, terms, size = self._model, self.terms, self.terms.point.size
        inputs, blocks = model.bench.plans.inputs[TRIAL], self._blocks
        slopes, self.span[:] = model.sensitivity(inputs, model.trial_motion)
        terms.slopes[:] = slopes if blocks is None else slopes @ blocks
        if with_curvature:
            hessian, terms.scale[0] = self._cost.hessian(model, slopes)
            if self._cost.lyapunov_weight:
                self._add_lyapunov(hessian, slopes[::2])
            in_blocks = hessian if blocks is None else blocks.T @ hessian @ blocks
            self.subproblem.hessian[:size, :size] = in_blocks

    def _add_lyapunov(self, hessian: Array, sensitivity: Array) -> None:
        """Add a convex model of the price of the Lyapunov slack."""
        cost, bench = self._cost, self._model.bench
        weights, keep = cost.state_weights[-1], 1 - cost.lyapunov_rate
        errors = bench.plans.knots[TRIAL, ::2] - bench.state_targets
        values = errors**2 @ weights
        slopes = 2 * np.einsum("sn,snv->sv", errors * weights, sensitivity)
        slack = (values[1:] - keep * values[:-1]).clip(min=0)
        rows = (slopes[1:] - keep * slopes[:-1]) * (slack > 0)[:, None]
        # V(next) is convex, so its curvature is kept; that of -V(now) is dropped.
        flat = sensitivity[1:].reshape(-1, len(hessian))
        curvature = rows.T @ rows + 2 * flat.T @ (np.outer(slack, weights).reshape(-1, 1) * flat)
        price = self.terms.scale[0] * cost.lyapunov_weight
        hessian += price * curvature
        inputs = bench.plans.inputs[TRIAL].ravel()
        self.terms.extra[:] = price * (rows.T @ slack - curvature @ inputs)


@vectorised
def write_gradient(terms: Terms, bench: Bench, pull: float) -> None:
    """The cost's linear term, with its targets only `pull` of the way from the trial plan."""
    edges, point, slopes, state_weights, input_weights, scale, extra, gradient = terms
    knots, width, plan = bench.plans.knots[TRIAL], point.shape[1], point.flat
    for v in range(len(extra)):
        gradient[v] = extra[v]
    for block in range(len(point)):
        so_far = INDEX((block + 1) * width)  # later variables cannot move these stages
        for stage in range(edges[block], edges[block + 1]):
            for k in range(width):
                target = pull * bench.input_targets[stage, k] + (1 - pull) * point[block, k]
                gradient[block * width + k] -= scale[0] * input_weights[stage, k] * target
            for index in range(knots.shape[1]):
                weight, own = scale[0] * state_weights[stage, index], slopes[2 * stage + 2, index]
                if weight != 0:
                    error = knots[2 * stage + 2, index] - bench.state_targets[stage + 1, index]
                    error *= pull
                    for v in range(so_far):
                        error -= own[v] * plan[v]
                    for v in range(so_far):
                        gradient[v] += weight * error * own[v]


@helper
def trial_cost(terms: Terms, bench: Bench) -> float:
    """In the QP's units."""
    squares = weighted_squares(
        bench.plans.inputs[TRIAL], bench.plans.knots[TRIAL], terms.state_weights,
        terms.input_weights, bench.state_targets, bench.input_targets,
    )  # fmt: skip
    return terms.scale[0] * squares / 2
