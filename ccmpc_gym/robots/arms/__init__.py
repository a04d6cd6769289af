"""Builds arms from their URDF or MJCF files. Start with `arm.py` and `building.py`."""
