"""The chance constraint on moving obstacles: its maths, its compiled loops and its ties."""
