"""One module for each solver, imported only when that solver is chosen."""

from importlib import import_module

from ccmpc_gym import checks
from ccmpc_gym.planning.problem import Solver
from ccmpc_gym.planning.settings import SOLVERS

_MODULES = {"clarabel": "clarabel_qp", "daqp": "daqp_qp", "ipopt": "ipopt_nlp"}


def make_solver(name: str) -> Solver:
    module = _MODULES[checks.choice("solver", name, SOLVERS)]
    return import_module(f"{__name__}.{module}").make_solver()
