"""Collision rates too small to count, by multilevel splitting on the clearance."""
