"""The planning problem, its search, the recovery and the solvers."""
