"""The chance constraint on moving obstacles. `maths.py` states it, and is the place to start."""
