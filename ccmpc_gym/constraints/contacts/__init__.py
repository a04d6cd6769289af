"""Keeps an arm clear of itself, and of the fixed shapes in its model."""
