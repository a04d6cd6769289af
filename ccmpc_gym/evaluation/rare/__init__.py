"""Estimates collision rates that are too small to count, for `stress` and `estimate_risk`.

`stress.py` drives a run. Its method is importance sampling (`leaning.py`) if the environment
allows that, and otherwise multilevel splitting on the clearance (`splitting.py`). `conclusion.py`
then decides what the episodes show.

An *ancestor* is a plain episode. The branches and copies that descend from it share its seed, and
are not independent of each other.
"""
