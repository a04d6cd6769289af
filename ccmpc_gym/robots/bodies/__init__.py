"""The shapes of robots, as spheres that move with the state."""
