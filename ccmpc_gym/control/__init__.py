"""The chance constraint, the filter and the MPC controllers. Knows nothing of Gymnasium."""
