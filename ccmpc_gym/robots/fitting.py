"""The path at which the pickles of fitted robots from release 0.2.0 look for their classes."""

from ccmpc_gym.robots.identification import FitReport
from ccmpc_gym.robots.linear import FittedDynamics

__all__ = ["FitReport", "FittedDynamics"]
