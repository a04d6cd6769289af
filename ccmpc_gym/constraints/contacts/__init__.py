"""An arm kept clear of itself, and of the fixed shapes in its model."""
