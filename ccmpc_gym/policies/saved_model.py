"""A Stable-Baselines3 model file as a policy. Loading one runs the code pickled in it."""

import json
import pickle
import re
import warnings
import zipfile
import zlib
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

MAX_UNPACKED_BYTES = 2 * 2**30


class SavedModel:
    """Finds the algorithm, and applies the observation normalisation saved beside the model."""

    def __init__(self, path: Path, env: gym.Env) -> None:
        data = _read_data(path)
        try:
            import stable_baselines3
        except ImportError:
            raise ImportError(
                "a saved model needs the rl extra: pip install '.[rl]' in the checkout"
            ) from None
        algorithm = getattr(stable_baselines3, _algorithm_name(path, data))
        # Schedules are not needed to act, and their pickles break between Python versions.
        unused = {"learning_rate": 0.0, "lr_schedule": lambda _: 0.0, "clip_range": lambda _: 0.0}
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                model = algorithm.load(path, device="cpu", custom_objects=unused, buffer_size=1)
        except Exception as error:
            raise ValueError(f"cannot load {path}: {type(error).__name__}: {error}") from error
        if (model.observation_space, model.action_space) != (
            env.observation_space,
            env.action_space,
        ):
            raise ValueError(
                f"{path} was trained for other spaces: {model.observation_space} and "
                f"{model.action_space}, not {env.observation_space} and {env.action_space}"
            )
        self._network = model.policy
        # An on-policy model keeps this only if it trained through VecNormalize. An off-policy
        # one always does, so there the file beside it decides.
        self._normaliser = None
        if data.get("_last_original_obs") is not None:
            self._normaliser = _load_normaliser(path, env, required="buffer_size" not in data)

    def predict(self, observation: np.ndarray, deterministic: bool = True) -> tuple[Any, Any]:
        if self._normaliser is not None:
            observation = self._normaliser.normalize_obs(observation)
        return self._network.predict(observation, deterministic=deterministic)


def _read_data(path: Path) -> dict[str, Any]:
    if not path.is_file():
        raise ValueError(f"no model file at {path}")
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
                raise ValueError(f"it unpacks to over {MAX_UNPACKED_BYTES >> 30} GiB")
            return dict(json.loads(archive.read("data")))
    except (zipfile.BadZipFile, zlib.error, KeyError, TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"{path} is corrupt or not a Stable-Baselines3 model: {error}") from None


def _algorithm_name(path: Path, data: dict[str, Any]) -> str:
    """By the settings that only one algorithm saves. A DDPG model is a TD3 model."""
    marks = {
        "target_entropy": "SAC",
        "policy_delay": "TD3",
        "clip_range": "PPO",
        "gae_lambda": "A2C",
    }
    for setting, name in marks.items():
        if setting in data:
            return name
    raise ValueError(f"{path} is not a PPO, A2C, SAC, TD3 or DDPG model")


def _load_normaliser(model: Path, env: gym.Env, required: bool) -> Any:
    """Look where CheckpointCallback, our training script and RL Zoo put it, in that order."""
    checkpoint = re.sub(r"_(\d+_steps)$", r"_vecnormalize_\1", model.stem)
    places = [model.with_name(f"{checkpoint}.pkl"), model.with_name("vecnormalize.pkl")]
    if env.spec is not None:
        places.append(model.parent / env.spec.id / "vecnormalize.pkl")
    path = next((place for place in places if place.is_file()), None)
    if path is None:
        if not required:
            return None
        raise ValueError(f"{model} was trained with VecNormalize, but {places[1]} is missing")
    try:
        normaliser = pickle.loads(path.read_bytes())
        normaliser.normalize_obs(np.zeros(env.observation_space.shape or ()))
    except Exception as error:
        raise ValueError(f"{path} is not this model's VecNormalize: {error}") from error
    # Pickling it again, for a worker, deletes these and fails if they are missing.
    vars(normaliser).update(class_attributes={}, returns=None)
    return normaliser
