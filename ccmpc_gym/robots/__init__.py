"""Robot models: their dynamics, limits and bodies, and what simulating them shows they can do.

Shapes use B plans or robots, N stages, n states, m inputs and d dimensions.
"""
