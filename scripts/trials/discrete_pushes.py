"""Count the collisions of a chaser and a random policy on MovingObstacles-v0, with only 27 pushes.

python -m scripts.trials.discrete_pushes --episodes 1000 --jobs 2
"""

import itertools

import gymnasium as gym
import numpy as np

from ccmpc_gym import SafetyFilter, evaluate
from ccmpc_gym.checks import Array
from ccmpc_gym.policies.named import ChasePolicy
from scripts.tables import markdown
from scripts.trials.common import make_parser

PUSHES = np.array(list(itertools.product((-1.0, 0.0, 1.0), repeat=3)))
_ACCELERATION = 4  # m/s^2, for an action of 1
_CHASER = ChasePolicy(gym.make("MovingObstacles-v0"))


def chase(observation: Array) -> int:
    """Return the index of the push that is nearest to the chaser's action."""
    return ((PUSHES - _CHASER(observation)) ** 2).sum(axis=1).argmin()


def at_random(observation: Array) -> int:
    """Return the index of any push."""
    return np.random.randint(len(PUSHES))


def make_env() -> gym.Env:
    """Return the filtered environment, whose action is the index of a push."""
    env = gym.make("ccmpc_gym:MovingObstacles-v0")
    return SafetyFilter(env, solver="daqp", actions=_ACCELERATION * PUSHES)


def main() -> None:
    parser = make_parser(__doc__, seed=1)
    parser.add_argument("--episodes", type=int, default=1000, help="for each policy")
    options = parser.parse_args()
    rows = []
    for name, policy in {"chase": chase, "random": at_random}.items():
        report = evaluate(policy, make_env, options.episodes, options.seed, options.jobs)
        shares = f"{report.intervention_rate:.0%}", f"{report.relaxed_rate:.2%}"
        rows.append([f"`{name}`", report.collisions, report.out_of_bounds, *shares])
    print(markdown(["Policy", "Collisions", "Exits", "Steps changed", "Steps relaxed"], rows))


if __name__ == "__main__":
    main()
