"""Episodes as a GIF or PNG, side by side."""

from collections.abc import Sequence
from itertools import islice
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw

from ccmpc_gym.evaluation.cases import Case
from ccmpc_gym.evaluation.report import Episode
from ccmpc_gym.evaluation.rollout import Branches, play, run_episode

MAX_FRAMES = 2000


def render_episodes(
    cases: Sequence[Case],
    seed: int,
    path: Path,
    *,
    branches: Branches = (),
    deterministic: bool = True,
    last_step: int | None = None,
    every: int = 1,
) -> list[Episode]:
    """Draw each case's episode for `seed`, up to `last_step`. A PNG shows that step alone."""
    episodes, films = [], []
    for case in cases:
        actor = case.make_actor(deterministic)
        with case.make_env("rgb_array") as env:
            episodes.append(run_episode(actor, env, seed, branches=branches))
            end = episodes[-1].steps if last_step is None else min(last_step, episodes[-1].steps)
            wanted = {end} | set(range(0, end, every) if path.suffix.lower() == ".gif" else ())
            if len(wanted) > MAX_FRAMES:
                raise ValueError(f"a GIF holds at most {MAX_FRAMES} frames; use --every or --step")
            steps = enumerate(islice(play(actor, env, seed, branches), end + 1))
            label = f"{case.policy[-24:]} + {case.preset}"
            films.append([_labelled(env.render(), label) for step, _ in steps if step in wanted])
            step_ms = 1000 * every / env.metadata["render_fps"]
    # An episode that ends early stays on its last frame.
    frames = [
        _side_by_side([film[min(index, len(film) - 1)] for film in films])
        for index in range(max(map(len, films)))
    ]
    if path.suffix.lower() == ".gif":
        palette = _side_by_side(frames[:: len(frames) // 8 + 1] + frames[-1:]).quantize(
            128, method=Image.Quantize.FASTOCTREE
        )
        first, *rest = (
            frame.quantize(palette=palette, dither=Image.Dither.NONE) for frame in frames
        )
        durations = [max(step_ms, 20)] * len(rest) + [1500]
        first.save(path, save_all=True, append_images=rest, duration=durations, loop=0)
    else:
        frames[0].save(path)
    return episodes


def _labelled(pixels: object, label: str) -> Image.Image:
    image = Image.fromarray(np.asarray(pixels))
    ImageDraw.Draw(image).text((8, 7), label, fill="black", font_size=14)
    return image


def _side_by_side(images: Sequence[Image.Image]) -> Image.Image:
    return Image.fromarray(np.hstack([np.asarray(image) for image in images]))
