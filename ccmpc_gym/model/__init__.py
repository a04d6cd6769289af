"""Dynamics, obstacle motion, forecasts and geometry. Knows nothing of Gymnasium."""
