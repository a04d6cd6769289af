"""Turns raw detections into tracks, and those into a forecast. Start with `tracker.py`."""
