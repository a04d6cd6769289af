"""MovingObstacles-v0. Stored env specs name this path."""

from ccmpc_gym.envs.moving_obstacles.env import MovingObstaclesEnv

__all__ = ["MovingObstaclesEnv"]
