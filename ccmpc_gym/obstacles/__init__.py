"""Forecasts of moving obstacles, and the trackers that make them from detections."""
