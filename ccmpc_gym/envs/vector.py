"""The vector environments. Stored env specs name this path."""

from ccmpc_gym.envs.moving_obstacles.vector import MovingObstaclesVectorEnv

__all__ = ["MovingObstaclesVectorEnv"]
