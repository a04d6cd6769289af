"""Fixed walls: what users give, the index that culls them, and their compiled loops."""
