"""The filter for robots that share a space."""
