"""The interface of a constraint, and one module for each kind."""
