"""One module for each solver, imported only when that solver is chosen."""

from importlib import import_module

from ccmpc_gym.planning.model import Model
from ccmpc_gym.planning.problem import Optimiser

_MODULES = {"clarabel": "clarabel_qp", "daqp": "daqp_qp", "ipopt": "ipopt_nlp"}


def make_optimiser(solver: str, model: Model, robots: int) -> Optimiser:
    return import_module(f"{__name__}.{_MODULES[solver]}").optimiser(model, robots)
