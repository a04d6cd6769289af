"""The filter and its presets."""
