"""Arms from their URDF or MJCF files."""
