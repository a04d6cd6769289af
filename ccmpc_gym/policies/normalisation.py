"""Loads a normaliser: Stable-Baselines3's `VecNormalize`. Loading runs the code pickled in it."""

import copy
import os
import pickle
from contextlib import suppress
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.policies.saved_model import load_error

MAX_BYTES = 2**30
_PEEK_BYTES = 4096  # a pickle names its class within these


def as_normaliser(choice: Any, space: gym.Space) -> Any:
    """Return the normaliser that the user chose, or None for "none".

    Args:
        choice: a `VecNormalize`, which is copied, or its file, or "none".
        space: the observations that it must be able to take.
    """
    if isinstance(choice, str) and choice.lower() == "none":
        return None
    if isinstance(choice, str | os.PathLike):
        return load_normaliser(Path(choice).expanduser(), space)
    if not hasattr(choice, "normalize_obs"):
        raise ValueError(
            f"normalization must be a VecNormalize, its file, or 'none'; got {choice!r:.80}"
        )
    _make_picklable(choice)
    normaliser = copy.deepcopy(choice)
    _check_space(normaliser, "normalization", space)
    _make_picklable(normaliser)
    return normaliser


def load_normaliser(path: Path, space: gym.Space) -> Any:
    """Return the normaliser in a file, or raise `ValueError` if it holds none for this `space`."""
    if not path.is_file():
        raise ValueError(f"no normalisation file at {path}")
    if path.stat().st_size > MAX_BYTES or not holds_normaliser(path):
        raise ValueError(f"{path} is not a saved VecNormalize")
    try:
        normaliser = pickle.loads(path.read_bytes())
    except Exception as error:
        raise load_error(path, error) from error
    _check_space(normaliser, str(path), space)
    _make_picklable(normaliser)
    return normaliser


def holds_normaliser(path: Path) -> bool:
    """Return whether a file starts as a pickled normaliser does.

    Nothing is unpickled, since the file may well be a large replay buffer.
    """
    with path.open("rb") as file:
        start = file.read(_PEEK_BYTES)
    return b"VecNormalize" in start or b"norm_obs" in start


def is_applied_by(env: gym.Env, normaliser: Any) -> bool:
    """Return whether one of the environment's wrappers applies this normalisation already."""
    while isinstance(env, gym.Wrapper):
        if isinstance(env, gym.ObservationWrapper):
            with suppress(Exception):  # it may take another space, and then it is not the one
                if _normalises_alike(env, normaliser):
                    return True
        env = env.env
    return False


def parts_of(observation: Any) -> list[Array]:
    """Return an observation's arrays: those of a dict in the order of its keys, none for None."""
    if isinstance(observation, dict):
        return [observation[key] for key in sorted(observation)]
    return [] if observation is None else [observation]


def _normalises_alike(wrapper: gym.ObservationWrapper, normaliser: Any) -> bool:
    sample = copy.deepcopy(normaliser.observation_space).sample()
    by_wrapper = parts_of(wrapper.observation(sample))
    by_normaliser = parts_of(normaliser.normalize_obs(sample))
    pairs = zip(by_wrapper, by_normaliser, strict=True)
    return all(np.allclose(first, second, atol=1e-3) for first, second in pairs)


def _make_picklable(normaliser: Any) -> None:
    """Restore two attributes that pickling deletes, and without which it fails the next time."""
    vars(normaliser).setdefault("class_attributes", {})
    vars(normaliser).setdefault("returns", None)


def _check_space(normaliser: Any, name: str, space: gym.Space) -> None:
    its_space = getattr(normaliser, "__dict__", {}).get("observation_space")
    if its_space is None or gym.spaces.flatdim(its_space) != gym.spaces.flatdim(space):
        raise ValueError(
            f"{name} is not this model's VecNormalize: it is for {its_space}, not {space}"
        )
