"""The user's own condition `h(x) >= 0`, and the kernels that check and linearise it."""
