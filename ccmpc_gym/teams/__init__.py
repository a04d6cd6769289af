"""The filter for any PettingZoo `ParallelEnv`, and a benchmark for teams of robots."""

try:
    import pettingzoo  # noqa: F401
except ImportError as error:
    raise ImportError(
        "ccmpc_gym.teams needs the teams extra: pip install '.[teams]' in the checkout"
    ) from error

from ccmpc_gym.teams.env import parallel_env
from ccmpc_gym.teams.robots import to_goal
from ccmpc_gym.teams.wrapper import ParallelSafetyFilter

__all__ = ["ParallelSafetyFilter", "parallel_env", "to_goal"]
