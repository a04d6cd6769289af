"""ArmReach-v0. Stored env specs name this path."""

from ccmpc_gym.robots.arms.arm import require_extra

require_extra()  # before MuJoCo is imported, so that the error says what to install

from ccmpc_gym.envs.arm_reach.env import ArmReachEnv  # noqa: E402

__all__ = ["ArmReachEnv"]
