"""The non-convex problem as a CasADi programme for IPOPT: sparse, with exact derivatives."""

from typing import Any, NamedTuple

import casadi
import numpy as np

from ccmpc_gym.constraints.interface import Formula
from ccmpc_gym.planning.model import Model

_OPTIONS = {
    "print_time": False,
    "show_eval_warnings": False,
    "calc_lam_p": False,
    "ipopt.print_level": 0,
    "ipopt.sb": "yes",
    "ipopt.max_iter": 200,
    "ipopt.tol": 1e-6,
    "ipopt.constr_viol_tol": 1e-6,
    "ipopt.mu_init": 1e-3,  # the start is the last plan, so it is near the answer
}
_LONGEST_EXPANDED = 64  # steps of a non-linear robot; written out, more take long to differentiate


class Size(NamedTuple):
    """Says how much a programme has room for, at each stage."""

    conditions: int  # of a `Formula`
    rows: int


class Parameters(NamedTuple):
    """Holds a programme's data. Each symbol is the transpose of the array that fills it."""

    state: Any  # (n,)
    state_targets: Any  # (N + 1, n)
    input_targets: Any  # (N, m)
    state_weights: Any  # (N, n)
    input_weights: Any  # (N, m)
    scale: Any  # of the cost
    lyapunov_rate: Any
    lyapunov_weight: Any
    prices: Any  # (2, slacks) linear and quadratic: for each stage's conditions, then for each row
    relaxed: Any  # whether the constraints are soft
    conditions: Any  # (N C, P) the parameters of the `Formula`
    rows: Any  # (R, N m) on the inputs


def build_programme(model: Model, lyapunov: bool, formula: Formula | None, size: Size) -> Any:
    """Return IPOPT's solver function for the problems of one model.

    Its variables are the inputs, the later states and the slacks. Its constraints are the rows, the
    formula's conditions, the dynamics, and any limit on the inputs' norm.
    """
    dynamics = model.dynamics
    stages = model.horizon
    n, m = dynamics.state_dim, dynamics.input_dim
    symbol = (casadi.SX if dynamics.linear or model.steps <= _LONGEST_EXPANDED else casadi.MX).sym
    inputs = symbol("u", m, stages)
    future = symbol("x", n, stages)
    slack = symbol("slack", stages * (1 + size.rows))
    width = formula.parameters.shape[2] if formula else 0
    given = Parameters(
        state=symbol("x0", n),
        state_targets=symbol("xt", n, stages + 1),
        input_targets=symbol("ut", m, stages),
        state_weights=symbol("Q", n, stages),
        input_weights=symbol("R", m, stages),
        scale=symbol("scale"),
        lyapunov_rate=symbol("a"),
        lyapunov_weight=symbol("w"),
        prices=symbol("prices", slack.numel(), 2),
        relaxed=symbol("soft"),
        conditions=symbol("table", width, size.conditions * stages),
        rows=symbol("rows", model.size, size.rows * stages),
    )
    states = casadi.horzcat(given.state, future)

    squared_errors = (states - given.state_targets) ** 2
    cost = casadi.dot(given.state_weights, squared_errors[:, 1:])
    cost += casadi.dot(given.input_weights, (inputs - given.input_targets) ** 2)
    if lyapunov:
        values = given.state_weights[:, -1].T @ squared_errors
        rises = casadi.fmax(values[1:] - (1 - given.lyapunov_rate) * values[:-1], 0)
        cost += given.lyapunov_weight * casadi.sumsqr(rises)
    violation = casadi.dot(given.prices[:, 0] + given.prices[:, 1] * slack / 2, slack)

    constraints = [given.rows.T @ casadi.vec(inputs) + slack[stages:, 0]]
    if formula:
        arguments = [casadi.SX.sym("given", count) for count in (n, n, width, 1)]
        value = formula.value(model.layout, *arguments)
        stage_of = np.arange(stages).repeat(size.conditions).tolist()
        conditions = casadi.Function("condition", arguments, [value]).map(len(stage_of))
        rooms = conditions(
            states[:, stage_of], future[:, stage_of], given.conditions, given.relaxed
        )
        constraints.append(rooms.T + slack[stage_of, 0])
    for now, stage in enumerate(model.layout.stages):
        constraints.append(future[:, now] - stage.following(states[:, now], inputs[:, now]))
    if dynamics.max_input_norm is not None:
        constraints.append(casadi.sum1(inputs**2).T)

    programme = {
        "x": casadi.veccat(inputs, future, slack),
        "p": casadi.veccat(*given),
        "f": given.scale * cost / 2 + violation,
        "g": casadi.densify(casadi.vertcat(*constraints)),
    }
    limit = model.settings.time_limit
    options = _OPTIONS | ({"ipopt.max_wall_time": limit} if limit else {})
    return casadi.nlpsol("planner", "ipopt", programme, options)
