"""RecordedObstacles-v0. Stored env specs name this path."""

from ccmpc_gym.envs.recorded.env import RecordedObstaclesEnv

__all__ = ["RecordedObstaclesEnv"]
