"""The benchmark `steps`: whole filtered steps for every kind of robot.

Each checkout has a worker process, which plays the scenes of step_scenes.py. The workers take
turns, an episode at a time and on the same seeds, so that a slow spell of the machine hits both.
"""

import json
import math
import subprocess
from collections.abc import Sequence
from contextlib import ExitStack

from scripts.speed.checkouts import THIS_CHECKOUT, Checkout
from scripts.speed.step_scenes import SCENES
from scripts.speed.step_worker import Episode
from scripts.tables import markdown

EPISODES = 100
SOLVER = "daqp"
SCENE_NAMES = list(SCENES)

_FIRST_SEED = 1000
_UNTIMED_EPISODES = 3  # they compile the kernels and build the solvers

Worker = subprocess.Popen[str]


def table(other: Checkout | None, scenes: Sequence[str], episodes: int, solver: str) -> str:
    """Time the scenes, and return the table as Markdown.

    Args:
        other: the commit to compare this checkout with, if any.
        scenes: names from `SCENE_NAMES`.
        episodes: the number to time in each scene, of which a slow scene runs only its share.
        solver: the solver of every filter.
    """
    checkouts = [THIS_CHECKOUT] if other is None else [other, THIS_CHECKOUT]
    with ExitStack() as stack:
        workers = [
            stack.enter_context(checkout.start("scripts.speed.step_worker", solver))
            for checkout in checkouts
        ]
        played = {scene: _take_turns(workers, scene, episodes) for scene in scenes}

    if len(checkouts) == 1:
        header = ["A step, us", "The filter alone, us"]
        rows = [[f"`{scene}`", *_times(ours)] for scene, (ours,) in played.items()]
    else:
        header = [f"{checkout.name}, us" for checkout in checkouts]
        header += ["Ratio", "Of the filter alone", "Same actions"]
        rows = [
            [f"`{scene}`", *_comparison(theirs, ours)] for scene, (theirs, ours) in played.items()
        ]
    return markdown(["Scene", *header], rows)


def _take_turns(workers: list[Worker], scene: str, episodes: int) -> list[list[Episode]]:
    """Return the timed episodes of each worker."""
    timed = math.ceil(episodes / SCENES[scene].episode_divisor)
    played: list[list[Episode]] = [[] for _ in workers]
    for seed in range(_FIRST_SEED - _UNTIMED_EPISODES, _FIRST_SEED + timed):
        for worker, its_episodes in zip(workers, played, strict=True):
            its_episodes.append(_play(worker, scene, seed))
    return [its_episodes[_UNTIMED_EPISODES:] for its_episodes in played]


def _play(worker: Worker, scene: str, seed: int) -> Episode:
    assert worker.stdin and worker.stdout
    print(scene, seed, file=worker.stdin)
    answer = worker.stdout.readline()
    if not answer:
        raise ChildProcessError(f"the scene {scene} failed; the reason is above")
    return Episode(**json.loads(answer))


def _step_microseconds(episodes: list[Episode]) -> float:
    seconds = sum(episode.seconds for episode in episodes)
    return 1e6 * seconds / sum(episode.steps for episode in episodes)


def _filter_microseconds(episodes: list[Episode]) -> float:
    seconds = sum(episode.filter_seconds for episode in episodes)
    return 1e6 * seconds / sum(episode.steps for episode in episodes)


def _cell(figure: float, style: str) -> str:
    return "" if math.isnan(figure) else format(figure, style)


def _times(episodes: list[Episode]) -> list[str]:
    return [f"{_step_microseconds(episodes):,.0f}", _cell(_filter_microseconds(episodes), ",.0f")]


def _comparison(theirs: list[Episode], ours: list[Episode]) -> list[str]:
    their_step = _step_microseconds(theirs)
    our_step = _step_microseconds(ours)
    filter_ratio = _filter_microseconds(ours) / _filter_microseconds(theirs)
    differing = sum(
        their.action_digest != our.action_digest for their, our in zip(theirs, ours, strict=True)
    )
    return [
        f"{their_step:,.0f}",
        f"{our_step:,.0f}",
        f"{our_step / their_step:.2f}",
        _cell(filter_ratio, ".2f"),
        f"No: {differing} of {len(ours)} episodes differ" if differing else "Yes",
    ]
