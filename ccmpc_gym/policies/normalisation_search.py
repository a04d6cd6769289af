"""Finds the normaliser, a `VecNormalize`, with which a saved model was trained.

A model does not say which it was. But it keeps its last observation, and so does a normaliser:
two that were saved together agree on it exactly.
"""

import base64
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from ccmpc_gym import checks
from ccmpc_gym.policies.normalisation import holds_normaliser, load_normaliser, parts_of
from ccmpc_gym.policies.saved_model import read_data

_DEFAULT_NAME = "vecnormalize.pkl"
_USUAL_NAMES = (_DEFAULT_NAME, "vec_normalize.pkl")
_HOW_TO_CHOOSE = "--normalization FILE or none (from Python, normalization=) settles it"


def find_normaliser(path: Path, model: Any, env: gym.Env) -> Any:
    """Return the normaliser of a saved model, or None if it had none. Warn where that is a guess.

    Args:
        path: the model's file. Its folder is searched.
        model: the model, as loaded from that file.
        env: the environment, whose id names the folder in which RL Zoo saves a normaliser.
    """
    if _last_raw(model) is None:
        return None
    normaliser = _saved_with(path, model)
    if normaliser is None:
        return _guess_normaliser(path, model, env)
    return normaliser


def seems_trained_with_normaliser(model: Any) -> bool:
    """Return whether a model's last observations suggest that it was trained with a normaliser."""
    raw = _last_raw(model)
    if raw is None:
        return False
    if not _is_off_policy(model):
        return True  # an on-policy model keeps a raw observation only under a normaliser
    # Normalising moves an observation further than one step of the environment does.
    raw_size = np.linalg.norm(np.hstack([part[0].ravel() for part in parts_of(raw)]))
    return bool(raw_size / 2 < _distance(_last_seen(model), raw) < np.inf)


def _saved_with(path: Path, model: Any) -> Any:
    """Return the normaliser that was surely saved together with the model, or None."""
    space = model.observation_space
    # Stable-Baselines3's `CheckpointCallback` names the two files alike.
    checkpoint = path.with_name(re.sub(r"_(\d+_steps)$", r"_vecnormalize_\1", path.stem) + ".pkl")
    if checkpoint.stem != path.stem and checkpoint.is_file():
        return load_normaliser(checkpoint, space)

    folder = path.parent
    for file in sorted([*folder.glob("*.pkl"), *folder.glob(f"*/{_DEFAULT_NAME}")]):
        with suppress(ValueError, OSError):
            normaliser = load_normaliser(file, space)
            if _distance(_last_normalised(normaliser), _last_seen(model)) == 0:
                return normaliser
    return None


def _guess_normaliser(path: Path, model: Any, env: gym.Env) -> Any:
    """Return, with a warning, the first normaliser under a usual name that nothing rules out."""
    problem = f"{path.parent / _DEFAULT_NAME} is missing"
    for file in _likely_files(path, env):
        normaliser = load_normaliser(file, model.observation_space)
        if _contradicts(normaliser, model):
            problem = f"{file} does not fit it"
        elif owner := _other_owner(normaliser, path):
            problem = f"{file} is that of {owner.name}"
        else:
            checks.warn(
                f"{path} gets the normalisation in {file}, though they were not saved together. "
                f"{_HOW_TO_CHOOSE}"
            )
            return normaliser

    if not _is_off_policy(model):
        raise ValueError(f"{path} was trained with VecNormalize, but {problem}. {_HOW_TO_CHOOSE}")
    if seems_trained_with_normaliser(model):
        checks.warn(
            f"{path} gets no normalisation. It may have been trained with VecNormalize, but "
            f"{problem}. {_HOW_TO_CHOOSE}"
        )
    return None


def _likely_files(path: Path, env: gym.Env) -> list[Path]:
    """Return the files under the model's name, and then where our script and RL Zoo save one."""
    named_after_model = [f"{path.stem}.pkl", *(f"{path.stem}_{name}" for name in _USUAL_NAMES)]
    files = [path.with_name(name) for name in (*named_after_model, *_USUAL_NAMES)]
    if env.spec is not None:
        files.append(path.parent / env.spec.id / _DEFAULT_NAME)
    files = [file for file in files if file.is_file()]
    # A file under the model's name may well hold something else.
    return [file for file in files if file.name not in named_after_model or holds_normaliser(file)]


def _contradicts(normaliser: Any, model: Any) -> bool:
    """Return whether an off-policy model's last observations rule this normaliser out."""
    raw = _last_raw(model)
    seen = _last_seen(model)
    if not _is_off_policy(model) or seen is None:
        return False
    # The two may be a step apart, so even the right normaliser only brings them closer.
    brings_closer = _distance(normaliser.normalize_obs(raw), seen) < _distance(raw, seen) / 2
    return not brings_closer


def _other_owner(normaliser: Any, path: Path) -> Path | None:
    """Return a model of another training run, beside `path`, that `normaliser` was saved with."""
    last_parts = [part.tobytes() for part in parts_of(_last_normalised(normaliser))]
    if not last_parts:
        return None
    start_time = read_data(path).get("start_time")
    for other in sorted(path.parent.glob("*.zip")):
        with suppress(ValueError, OSError, KeyError, TypeError):
            data = read_data(other)
            # Searched, not unpickled: nobody asked for this model's code to run.
            pickled = base64.b64decode(data["_last_obs"][":serialized:"])
            is_other_run = data.get("start_time") != start_time
            if is_other_run and all(part in pickled for part in last_parts):
                return other
    return None


def _is_off_policy(model: Any) -> bool:
    return hasattr(model, "replay_buffer_class")


def _last_seen(model: Any) -> Any:
    """Return the last batch of observations as the model saw it, or None."""
    return vars(model).get("_last_obs")


def _last_raw(model: Any) -> Any:
    """Return the last raw batch of observations, or None.

    Under a normaliser it is the batch that was last seen, and otherwise the one before that.
    """
    return vars(model).get("_last_original_obs")


def _last_normalised(normaliser: Any) -> Any:
    """Return the last batch of observations that a normaliser passed on, or None."""
    raw = vars(normaliser).get("old_obs")
    return normaliser.normalize_obs(raw) if any(part.size for part in parts_of(raw)) else None


def _distance(first_batch: Any, second_batch: Any) -> float:
    """Return the median distance between two batches of observations; infinite if shapes differ."""
    pairs = list(zip(parts_of(first_batch), parts_of(second_batch), strict=False))
    if not pairs or any(first.shape != second.shape for first, second in pairs):
        return np.inf
    differences = np.hstack(
        [(first.astype(float) - second).reshape(len(first), -1) for first, second in pairs]
    )
    return float(np.median(np.linalg.norm(differences, axis=1)))
