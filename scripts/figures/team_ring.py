"""Draw a ring of robots that swap places, with no filter and with one.

python -m scripts.figures.team_ring team.gif
"""

import argparse
from pathlib import Path
from typing import Any

from PIL import Image

from ccmpc_gym.evaluation.animation import labelled, save_films
from ccmpc_gym.teams import ParallelSafetyFilter, parallel_env, to_goal

_STEP_MILLISECONDS = 30  # of `parallel_env`
_STEPS_IN_A_FRAME = 3


def _ring() -> Any:
    return parallel_env(robots=16, layout="ring", render_mode="rgb_array")


def _film(env: Any, label: str) -> list[Image.Image]:
    observations, _ = env.reset(seed=1)
    frames = [env.render()]
    while env.agents:
        observations, *_ = env.step({agent: to_goal(seen) for agent, seen in observations.items()})
        frames.append(env.render())
    shown = [*frames[:-1:_STEPS_IN_A_FRAME], frames[-1]]
    return [labelled(frame, label) for frame in shown]


def main() -> None:
    parser = argparse.ArgumentParser(description="Draw a ring of robots that swap places.")
    parser.add_argument("output", type=Path, help="the animation's file")
    options = parser.parse_args()
    bare = _film(_ring(), "none")
    filtered = _film(ParallelSafetyFilter(_ring(), solver="daqp"), "robust")
    save_films([bare, filtered], options.output, _STEP_MILLISECONDS * _STEPS_IN_A_FRAME)


if __name__ == "__main__":
    main()
