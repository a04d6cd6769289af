"""The solvers. Each has a module, which is imported only when that solver is chosen."""

from importlib import import_module

from ccmpc_gym.planning.problem import Solver

_MODULES = {"clarabel": "cvxpy_qp", "daqp": "daqp_qp", "ipopt": "ipopt_nlp"}
SOLVERS = tuple(_MODULES)


def make_solver(name: str) -> Solver:
    """Return a new solver: one of `SOLVERS`, or "cvxpy:NAME" for any that CVXPY has installed."""
    if isinstance(name, str) and name.startswith("cvxpy:"):
        return import_module(f"{__name__}.cvxpy_qp").named_solver(name.removeprefix("cvxpy:"))
    if name not in SOLVERS:
        raise ValueError(
            f"solver must be one of {', '.join(map(repr, SOLVERS))}, or 'cvxpy:NAME' for a solver "
            f"that CVXPY has installed, got {name!r}"
        )
    return import_module(f"{__name__}.{_MODULES[name]}").make_solver()
