"""ArmReach-v0."""

from ccmpc_gym.robots.arms.arm import require_extra

require_extra()

from ccmpc_gym.envs.arm_reach.env import ArmReachEnv  # noqa: E402

__all__ = ["ArmReachEnv"]
