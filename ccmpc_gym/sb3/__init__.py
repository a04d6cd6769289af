"""A callback and a `VecEnv` for Stable-Baselines3. Importing this package loads torch."""

try:
    import stable_baselines3  # noqa: F401
except ImportError as error:
    raise ImportError(
        "ccmpc_gym.sb3 needs the rl extra: pip install '.[rl]' in the checkout"
    ) from error

from ccmpc_gym.sb3.callback import SafetyCallback
from ccmpc_gym.sb3.vec_env import NativeVecEnv

__all__ = ["NativeVecEnv", "SafetyCallback"]
