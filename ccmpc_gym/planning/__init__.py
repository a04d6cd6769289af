"""The planning problem, the ladder and the solvers."""
