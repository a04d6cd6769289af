"""Draw a ring of robots that swap places, with no filter and with one.

python scripts/draw_team.py team.gif
"""

import sys
from pathlib import Path
from typing import Any

from PIL import Image

from ccmpc_gym.evaluation.animation import labelled, save_films
from ccmpc_gym.teams import ParallelSafetyFilter, parallel_env, to_goal
from ccmpc_gym.teams.robots import DT

_EVERY = 3  # steps


def film(env: Any, label: str) -> list[Image.Image]:
    observations, _ = env.reset(seed=1)
    frames = [env.render()]
    while env.agents:
        observations, *_ = env.step({agent: to_goal(seen) for agent, seen in observations.items()})
        frames.append(env.render())
    return [labelled(frame, label) for frame in [*frames[:-1:_EVERY], frames[-1]]]


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    bare, inner = (parallel_env(16, "ring", render_mode="rgb_array") for _ in range(2))
    films = film(bare, "none"), film(ParallelSafetyFilter(inner, solver="daqp"), "robust")
    save_films(films, Path(sys.argv[1]), 1000 * DT * _EVERY)
