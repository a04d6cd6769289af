"""Random trials that count collisions and arrivals. Each module is a program."""
