"""Plays a policy's episodes, and turns them into statistics, reports and plots.

Start with `runner.py`, which has `evaluate` and `estimate_risk`.
"""
