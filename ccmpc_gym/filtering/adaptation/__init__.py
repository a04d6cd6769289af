"""What the filter learns of its robots as they move: delay, input rates and model error."""
