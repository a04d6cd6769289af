"""Which `VecNormalize` a model was trained with. Loading one runs the code pickled in it.

A model does not say. It does keep its last observation, and so does a `VecNormalize`: two that
were saved together agree on it exactly.
"""

import base64
import copy
import os
import pickle
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from ccmpc_gym import checks
from ccmpc_gym.policies.saved_model import read_data

MAX_BYTES = 2**30
_USUAL_NAMES = ("vecnormalize.pkl", "vec_normalize.pkl")
_SETTLE = "--normalization FILE or none (from Python, normalization=) settles it"


def named(choice: Any, space: gym.Space) -> Any:
    """A copy of a `VecNormalize`, or the one in a file, or None for "none"."""
    if isinstance(choice, str) and choice.lower() == "none":
        return None
    if isinstance(choice, str | os.PathLike):
        return _load(Path(choice).expanduser(), space)
    if not hasattr(choice, "normalize_obs"):
        raise ValueError(
            f"normalization must be a VecNormalize, its file, or 'none'; got {choice!r:.80}"
        )
    return _checked(copy.deepcopy(_picklable(choice)), "normalization", space)


def _picklable(normaliser: Any) -> Any:
    """Pickling one that has no environment deletes these, and fails if they are missing."""
    vars(normaliser).setdefault("class_attributes", {})
    vars(normaliser).setdefault("returns", None)
    return normaliser


def _load(path: Path, space: gym.Space) -> Any:
    if not path.is_file():
        raise ValueError(f"no normalisation file at {path}")
    if path.stat().st_size > MAX_BYTES or not _holds_one(path):
        raise ValueError(f"{path} is not a saved VecNormalize")
    try:
        normaliser = pickle.loads(path.read_bytes())
    except Exception as error:
        raise ValueError(f"cannot load {path}: {type(error).__name__}: {error}") from error
    return _checked(normaliser, str(path), space)


def _holds_one(path: Path) -> bool:
    """Without unpickling: a pickle names its class first, and a replay buffer is large."""
    with path.open("rb") as file:
        start = file.read(4096)
    return b"VecNormalize" in start or b"norm_obs" in start


def _checked(normaliser: Any, name: str, space: gym.Space) -> Any:
    theirs = vars(normaliser).get("observation_space") if hasattr(normaliser, "__dict__") else None
    if theirs is None or gym.spaces.flatdim(theirs) != gym.spaces.flatdim(space):
        raise ValueError(
            f"{name} is not this model's VecNormalize: it is for {theirs}, not {space}"
        )
    return _picklable(normaliser)


def _parts(observation: Any) -> list[np.ndarray]:
    if isinstance(observation, dict):
        return [observation[key] for key in sorted(observation)]
    return [] if observation is None else [observation]


def _distance(one: Any, other: Any) -> float:
    """Between two batches of observations, in their middle row."""
    pairs = list(zip(_parts(one), _parts(other), strict=False))
    if not pairs or any(a.shape != b.shape for a, b in pairs):
        return np.inf
    rows = np.hstack([(a.astype(float) - b).reshape(len(a), -1) for a, b in pairs])
    return float(np.median(np.linalg.norm(rows, axis=1)))


def _last_observations(model: Any) -> tuple[Any, Any]:
    """As the model saw it, and a raw one: the same if it was normalised, else the one before."""
    return vars(model).get("_last_obs"), vars(model).get("_last_original_obs")


def _last_normalised(normaliser: Any) -> Any:
    raw = vars(normaliser).get("old_obs")
    return normaliser.normalize_obs(raw) if any(part.size for part in _parts(raw)) else None


def _is_off_policy(model: Any) -> bool:
    return hasattr(model, "replay_buffer_class")


def seems_trained_with_one(model: Any) -> bool:
    seen, raw = _last_observations(model)
    if raw is None or not _is_off_policy(model):
        return raw is not None  # an on-policy model keeps one only under VecNormalize
    size = np.linalg.norm(np.hstack([part[0].ravel() for part in _parts(raw)]))
    return bool(size / 2 < _distance(seen, raw) < np.inf)


def done_by(env: gym.Env, normaliser: Any) -> bool:
    """Whether one of the environment's wrappers applies this normalisation already."""
    while isinstance(env, gym.Wrapper):
        if isinstance(env, gym.ObservationWrapper):
            with suppress(Exception):  # it may take another space, and then it is not the one
                sample = copy.deepcopy(normaliser.observation_space).sample()
                given, wanted = env.observation(sample), normaliser.normalize_obs(sample)
                pairs = zip(_parts(given), _parts(wanted), strict=True)
                if all(np.allclose(*pair, atol=1e-3) for pair in pairs):
                    return True
        env = env.env
    return False


def find(path: Path, model: Any, env: gym.Env) -> Any:
    """The normaliser of the model in `path`, or None. Warns where that is a guess."""
    seen, raw = _last_observations(model)
    if raw is None:
        return None
    space, folder = model.observation_space, path.parent
    checkpoint = path.with_name(re.sub(r"_(\d+_steps)$", r"_vecnormalize_\1", path.stem) + ".pkl")
    if checkpoint.stem != path.stem and checkpoint.is_file():
        return _load(checkpoint, space)
    for file in sorted([*folder.glob("*.pkl"), *folder.glob("*/vecnormalize.pkl")]):
        with suppress(ValueError, OSError):
            if _distance(_last_normalised(normaliser := _load(file, space)), seen) == 0:
                return normaliser

    lack = f"{folder / _USUAL_NAMES[0]} is missing"
    for file in _likely_files(path, env):
        normaliser = _load(file, space)
        if _is_off_policy(model) and seen is not None and not _explains(normaliser, raw, seen):
            lack = f"{file} does not fit it"
            continue
        if owner := _other_owner(normaliser, path):
            lack = f"{file} is that of {owner.name}"
            continue
        checks.warn(
            f"{path} gets the normalisation in {file}, though they were not saved together. "
            f"{_SETTLE}"
        )
        return normaliser
    if not _is_off_policy(model):
        raise ValueError(f"{path} was trained with VecNormalize, but {lack}. {_SETTLE}")
    if seems_trained_with_one(model):
        checks.warn(
            f"{path} gets no normalisation. It may have been trained with VecNormalize, but "
            f"{lack}. {_SETTLE}"
        )
    return None


def _explains(normaliser: Any, raw: Any, seen: Any) -> bool:
    """An off-policy model's two observations may be a step apart, so neither fits exactly."""
    return _distance(normaliser.normalize_obs(raw), seen) < _distance(raw, seen) / 2


def _likely_files(path: Path, env: gym.Env) -> list[Path]:
    """Under the model's name, then where our training script and RL Zoo put it."""
    own = [f"{path.stem}.pkl", *(f"{path.stem}_{name}" for name in _USUAL_NAMES)]
    files = [path.with_name(name) for name in (*own, *_USUAL_NAMES)]
    if env.spec is not None:
        files.append(path.parent / env.spec.id / _USUAL_NAMES[0])
    return [file for file in files if file.is_file() and (file.name not in own or _holds_one(file))]


def _other_owner(normaliser: Any, path: Path) -> Path | None:
    """A model of another training run, beside this one, with which `normaliser` was saved."""
    last = [part.tobytes() for part in _parts(_last_normalised(normaliser))]
    started = read_data(path).get("start_time")
    for other in sorted(path.parent.glob("*.zip")) if last else ():
        with suppress(ValueError, OSError, KeyError, TypeError):
            data = read_data(other)
            # Searched, not unpickled: nobody asked for this model's code to run.
            pickled = base64.b64decode(data["_last_obs"][":serialized:"])
            if data.get("start_time") != started and all(part in pickled for part in last):
                return other
    return None
