"""From raw detections to tracks and their forecast."""
