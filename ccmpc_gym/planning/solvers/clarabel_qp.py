"""Quadratic programmes handed to Clarabel, an interior-point solver."""

import clarabel
import numpy as np
from scipy.sparse import csc_array

from ccmpc_gym.checks import Array
from ccmpc_gym.planning.solvers.base import QP, QPSolver
from ccmpc_gym.planning.subproblem import UNBOUNDED

# The tail of a plan weighs little in the cost, so pinning it down takes a small gap.
_OPTIONS = {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "max_iter": 100, "verbose": False}
_NO_ANSWER = ("PrimalInfeasible", "AlmostPrimalInfeasible", "MaxTime")


class Clarabel(QPSolver):
    name = "clarabel"

    def minimise(self, qp: QP, seconds: float) -> Array | None:
        settings = clarabel.DefaultSettings()
        for name, value in (_OPTIONS | {"time_limit": seconds}).items():
            setattr(settings, name, value)
        # It takes `matrix @ x <= bounds`, and the Hessian's upper triangle.
        identity, bounded = np.eye(len(qp.gradient)), qp.upper < UNBOUNDED
        matrix = csc_array(np.vstack([-identity, -qp.matrix, identity[bounded]]))
        bounds = np.concatenate([-qp.lower, qp.upper[bounded]])
        hessian, cones = csc_array(np.triu(qp.hessian)), [clarabel.NonnegativeConeT(len(bounds))]
        answer = clarabel.DefaultSolver(
            hessian, qp.gradient, matrix, bounds, cones, settings
        ).solve()
        if (status := str(answer.status)) in _NO_ANSWER:
            return None
        if status not in ("Solved", "AlmostSolved"):
            raise RuntimeError(f"Clarabel stopped with status {status}")
        return np.array(answer.x)


make_solver = Clarabel
