"""CrowdCrossing-v0. Stored env specs name this path."""

from ccmpc_gym.envs.crowd.env import CrowdCrossingEnv

__all__ = ["CrowdCrossingEnv"]
