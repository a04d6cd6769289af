"""How a command becomes the input that a robot gets."""
