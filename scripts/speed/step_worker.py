"""Plays the episodes that steps.py asks for, with the solver that the command line names.

Each line of input has a scene's name and a seed. Each line of output is an `Episode` as JSON.
"""

import hashlib
import json
import math
import sys
import time
from contextlib import redirect_stdout
from typing import NamedTuple

import numpy as np

from scripts.speed.step_scenes import SCENES, Loop


class Episode(NamedTuple):
    """The times of one episode, and a digest of its actions."""

    steps: int
    seconds: float  # in `env.step`, which includes the environment's own work
    filter_seconds: float  # NaN if the wrapper does not time itself
    action_digest: str  # equal only if every applied action is, bit for bit


def play(loop: Loop, seed: int) -> Episode:
    """Play one episode. For a vector environment, it lasts until the first robot's has ended."""
    env = loop.env
    np.random.seed(seed)  # for the random policies
    observation, _ = env.reset(seed=seed * getattr(env, "num_envs", 1))
    steps = 0
    seconds = 0.0
    filter_seconds = 0.0
    digest = hashlib.sha256()
    ended = False
    while not ended:
        action = loop.policy(observation)
        began = time.perf_counter()
        observation, _, terminated, truncated, info = env.step(action)
        seconds += time.perf_counter() - began
        filter_seconds += getattr(env, "filter_seconds", math.nan)
        steps += 1
        if loop.is_team:
            applied = [agent_info["applied_action"] for agent_info in info.values()]
            ended = not env.agents
        else:
            applied = info["applied_action"]
            ended = bool(np.any(terminated | truncated))
        digest.update(np.asarray(applied).tobytes())
    return Episode(steps, seconds, filter_seconds, digest.hexdigest())


def main() -> None:
    solver = sys.argv[1]
    loops: dict[str, Loop] = {}
    for line in sys.stdin:
        name, seed = line.split()
        with redirect_stdout(sys.stderr):  # what a library prints is not an answer
            if name not in loops:
                loops[name] = SCENES[name].build(solver)
            episode = play(loops[name], int(seed))
        print(json.dumps(episode._asdict()), flush=True)


if __name__ == "__main__":
    main()
