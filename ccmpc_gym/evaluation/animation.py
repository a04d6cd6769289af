"""Episodes as a GIF or PNG, side by side."""

from collections.abc import Sequence
from itertools import islice
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw

from ccmpc_gym.evaluation.cases import Case
from ccmpc_gym.evaluation.report import Episode
from ccmpc_gym.evaluation.rollout import Branches, Lean, play, run_episode

MAX_FRAMES = 2000
_USUAL_FPS = 10


def render_episodes(
    cases: Sequence[Case],
    seed: int,
    path: Path,
    *,
    branches: Branches = (),
    lean: Lean = (),
    deterministic: bool = True,
    last_step: int | None = None,
    every: int = 1,
) -> list[Episode]:
    """Draw each case's episode for `seed`, up to `last_step`. A PNG shows that step alone."""
    episodes, films = [], []
    for case in cases:
        actor = case.make_actor(deterministic)
        with case.make_env("rgb_array") as env:
            episodes.append(run_episode(actor, env, seed, branches=branches, lean=lean))
            end = episodes[-1].steps if last_step is None else min(last_step, episodes[-1].steps)
            wanted = {end} | set(range(0, end, every) if path.suffix.lower() == ".gif" else ())
            if len(wanted) > MAX_FRAMES:
                raise ValueError(f"a GIF holds at most {MAX_FRAMES} frames; use --every or --step")
            steps = enumerate(islice(play(actor, env, seed, branches, lean), end + 1))
            label = f"{case.policy[-24:]} + {case.preset}" * (len(cases) > 1)
            films.append([labelled(env.render(), label) for step, _ in steps if step in wanted])
            step_ms = 1000 * every / (env.metadata.get("render_fps") or _USUAL_FPS)
    save_films(films, path, step_ms)
    return episodes


def save_films(films: Sequence[Sequence[Image.Image]], path: Path, step_ms: float) -> None:
    """Side by side. One that ends early stays on its last frame."""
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


def labelled(frame: object, label: str) -> Image.Image:
    pixels = np.asarray(frame)
    if pixels.dtype != np.uint8 or pixels.ndim < 2 or pixels.shape[2:] not in ((), (3,), (4,)):
        raise ValueError(
            f"the environment's render() must return a frame of uint8 with the shape (height, "
            f"width, 3); got {f'{pixels.dtype} {pixels.shape}' if pixels.ndim else frame}"
        )
    image = Image.fromarray(pixels).convert("RGB")
    pen = ImageDraw.Draw(image)
    if 8 + pen.textlength(label, font_size=14) < image.width:  # else it would hide a small frame
        pen.text((8, 7), label, "black", font_size=14, stroke_width=2, stroke_fill="white")
    return image


def _side_by_side(images: Sequence[Image.Image]) -> Image.Image:
    return Image.fromarray(np.hstack([np.asarray(image) for image in images]))
