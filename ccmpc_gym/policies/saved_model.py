"""Reading a Stable-Baselines3 model file. Loading one runs the code pickled in it."""

import json
import warnings
import zipfile
import zlib
from importlib import import_module
from pathlib import Path
from typing import Any

MAX_UNPACKED_BYTES = 2 * 2**30

# The first algorithm of which a file has all the marks. A mark is a setting that it saves, or a
# folder of its network's module. A DDPG model is a TD3 model.
_ALGORITHMS = (
    ("sb3_contrib", "RecurrentPPO", {"recurrent"}),
    ("sb3_contrib", "MaskablePPO", {"maskable"}),
    ("sb3_contrib", "TQC", {"top_quantiles_to_drop_per_net"}),
    ("sb3_contrib", "CrossQ", {"target_entropy", "policy_delay"}),
    ("sb3_contrib", "TRPO", {"cg_max_steps"}),
    ("sb3_contrib", "ARS", {"n_delta"}),
    ("sb3_contrib", "QRDQN", {"n_quantiles"}),
    ("stable_baselines3", "DQN", {"exploration_rate"}),
    ("stable_baselines3", "SAC", {"target_entropy"}),
    ("stable_baselines3", "TD3", {"policy_delay"}),
    ("stable_baselines3", "PPO", {"clip_range"}),
    ("stable_baselines3", "A2C", {"gae_lambda"}),
)
_INSTALL = {
    "stable_baselines3": "the rl extra: pip install '.[rl]' in the checkout",
    "sb3_contrib": "sb3-contrib: pip install sb3-contrib",
}


def load_model(path: Path) -> Any:
    """The model, as the algorithm that saved it."""
    data = read_data(path)
    _library("stable_baselines3", path)
    # Schedules are not needed to act, and their pickles break between Python versions.
    schedules = ("lr_schedule", "clip_range", "delta_std_schedule", "exploration_schedule")
    unused = {"learning_rate": 0.0, **dict.fromkeys(schedules, lambda _: 0.0)}
    algorithm = _algorithm(path, data)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return algorithm.load(path, device="cpu", custom_objects=unused, buffer_size=1)
    except Exception as error:
        raise ValueError(f"cannot load {path}: {type(error).__name__}: {error}") from error


def _library(name: str, path: Path) -> Any:
    try:
        return import_module(name)
    except ImportError:
        raise ImportError(f"{path} needs {_INSTALL[name]}") from None


def read_data(path: Path) -> dict[str, Any]:
    """The model's settings, with nothing unpickled."""
    if not path.is_file():
        raise ValueError(f"no model file at {path}")
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
                raise ValueError(f"it unpacks to over {MAX_UNPACKED_BYTES >> 30} GiB")
            return dict(json.loads(archive.read("data")))
    except (zipfile.BadZipFile, zlib.error, KeyError, TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"{path} is corrupt or not a Stable-Baselines3 model: {error}") from None


def _algorithm(path: Path, data: dict[str, Any]) -> Any:
    marks = set(data) | {folder for name in _modules(path, data) for folder in name.split(".")}
    for library, name, wanted in _ALGORITHMS:
        if wanted <= marks:
            return getattr(_library(library, path), name)
    raise ValueError(f"{path} is not a model of any algorithm of Stable-Baselines3 or sb3-contrib")


def _modules(path: Path, data: dict[str, Any]) -> list[str]:
    """Those of sb3-contrib in which the network's class, or one that it extends, is defined."""
    from stable_baselines3.common.save_util import json_to_data

    described = data.get("policy_class")
    if isinstance(described, dict) and str(described.get("__module__")).startswith("sb3_contrib"):
        _library("sb3_contrib", path)
    try:
        classes = json_to_data(json.dumps({"class": described}))["class"].__mro__
    except Exception as error:
        raise ValueError(f"cannot load {path}: {type(error).__name__}: {error}") from error
    return [one.__module__ for one in classes if one.__module__.startswith("sb3_contrib")]
