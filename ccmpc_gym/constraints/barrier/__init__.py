"""The user's own condition: its enclosure over boxes of states, and its compiled loops."""
