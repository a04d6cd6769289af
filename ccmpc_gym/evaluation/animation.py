"""Draws episodes side by side, as a GIF or a PNG."""

from collections.abc import Sequence
from itertools import islice
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw

from ccmpc_gym.evaluation.cases import Case
from ccmpc_gym.evaluation.report import Episode
from ccmpc_gym.evaluation.rollout import Branches, Lean, play, run_episode

MAX_FRAMES = 2000
_DEFAULT_FPS = 10  # for an environment that names no `render_fps`

_PALETTE_COLOURS = 128
_PALETTE_FRAMES = 8  # about this many frames choose the one palette of a GIF
_SHORTEST_FRAME_MS = 20  # browsers slow down a GIF with shorter frames
_LAST_FRAME_MS = 1500  # a pause before the GIF starts again

_LABEL_LEFT = 8  # pixels
_LABEL_TOP = 7  # pixels
_LABEL_FONT_SIZE = 14
_POLICY_NAME_LENGTH = 24  # characters, from the end of a long path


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
    """Draw one episode of each case, and return the episodes' results.

    Args:
        cases: the policies, filters and environments, from left to right.
        seed: the episode's own seed.
        path: a `.gif` for an animation, or a `.png` for the last step alone.
        branches: the steps at which the noise gets a new seed, as in `play`.
        lean: the shift of the noise after the last branch, as in `play`.
        deterministic: passed on to the policies.
        last_step: the last step to draw; by default, the episode's last.
        every: the steps between two frames of a GIF.
    """
    episodes = []
    films = []
    for case in cases:
        actor = case.make_actor(deterministic)
        label = f"{case.policy[-_POLICY_NAME_LENGTH:]} + {case.preset}" if len(cases) > 1 else ""
        with case.make_env("rgb_array") as env:
            # The episode is played twice: first to learn its length, and then to draw it.
            episode = run_episode(actor, env, seed, branches=branches, lean=lean)
            end = episode.steps if last_step is None else min(last_step, episode.steps)
            drawn_steps = _steps_to_draw(end, every, path)
            film = []
            for step, _ in enumerate(islice(play(actor, env, seed, branches, lean), end + 1)):
                if step in drawn_steps:
                    film.append(labelled(env.render(), label))
            frame_ms = 1000 * every / (env.metadata.get("render_fps") or _DEFAULT_FPS)
        episodes.append(episode)
        films.append(film)
    save_films(films, path, frame_ms)
    return episodes


def save_films(films: Sequence[Sequence[Image.Image]], path: Path, frame_ms: float) -> None:
    """Write films side by side. A film that ends early stays on its last frame.

    Args:
        films: the frames of each film, all of one height.
        path: a `.gif`, or any other image file for the first frame alone.
        frame_ms: how long each frame of a GIF is shown, in milliseconds.
    """
    frames = [
        _side_by_side([film[min(index, len(film) - 1)] for film in films])
        for index in range(max(map(len, films)))
    ]
    if _is_gif(path):
        _save_gif(frames, path, frame_ms)
    else:
        frames[0].save(path)


def labelled(frame: object, label: str) -> Image.Image:
    """Return a frame from `render()`, (height, width, 3) of uint8, as an image with a label."""
    pixels = np.asarray(frame)
    if pixels.dtype != np.uint8 or pixels.ndim < 2 or pixels.shape[2:] not in ((), (3,), (4,)):
        found = f"{pixels.dtype} {pixels.shape}" if pixels.ndim else frame
        raise ValueError(
            f"the environment's render() must return a frame of uint8 with the shape (height, "
            f"width, 3); got {found}"
        )
    image = Image.fromarray(pixels).convert("RGB")
    pen = ImageDraw.Draw(image)
    label_right = _LABEL_LEFT + pen.textlength(label, font_size=_LABEL_FONT_SIZE)
    if label_right < image.width:  # a wider label would hide a small frame
        pen.text(
            (_LABEL_LEFT, _LABEL_TOP),
            label,
            fill="black",
            font_size=_LABEL_FONT_SIZE,
            stroke_width=2,
            stroke_fill="white",
        )
    return image


def _is_gif(path: Path) -> bool:
    return path.suffix.lower() == ".gif"


def _steps_to_draw(last_step: int, every: int, path: Path) -> set[int]:
    steps = {last_step}
    if _is_gif(path):
        steps.update(range(0, last_step, every))
    if len(steps) > MAX_FRAMES:
        raise ValueError(f"a GIF holds at most {MAX_FRAMES} frames; use --every or --step")
    return steps


def _save_gif(frames: list[Image.Image], path: Path, frame_ms: float) -> None:
    stride = len(frames) // _PALETTE_FRAMES + 1
    sample = _side_by_side([*frames[::stride], frames[-1]])
    palette = sample.quantize(_PALETTE_COLOURS, method=Image.Quantize.FASTOCTREE)
    first, *rest = (frame.quantize(palette=palette, dither=Image.Dither.NONE) for frame in frames)
    durations = [max(frame_ms, _SHORTEST_FRAME_MS)] * len(rest) + [_LAST_FRAME_MS]
    first.save(path, save_all=True, append_images=rest, duration=durations, loop=0)


def _side_by_side(images: Sequence[Image.Image]) -> Image.Image:
    return Image.fromarray(np.hstack([np.asarray(image) for image in images]))
