"""Reading and replaying track files."""
