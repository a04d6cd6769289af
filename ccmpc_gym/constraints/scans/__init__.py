"""Walls from a lidar: the map that scans build, and the constraint that it gives."""
