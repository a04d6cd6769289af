"""Small programs that a benchmark starts in a new process, to measure its start-up or memory.

Each imports only what its own work needs, since the imports count in the measurement.
"""
