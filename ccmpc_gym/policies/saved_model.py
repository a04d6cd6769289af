"""Reads a Stable-Baselines3 model file. Loading one runs the code pickled in it."""

import json
import warnings
import zipfile
import zlib
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

MAX_UNPACKED_BYTES = 2 * 2**30


class _Algorithm(NamedTuple):
    library: str
    class_name: str
    # What shows that a file is of this algorithm: settings that it saves, or packages in the
    # module path of its network's class.
    marks: set[str]


# A file is of the first algorithm whose marks it all has. A DDPG model loads as a TD3 model.
_ALGORITHMS = (
    _Algorithm("sb3_contrib", "RecurrentPPO", {"recurrent"}),
    _Algorithm("sb3_contrib", "MaskablePPO", {"maskable"}),
    _Algorithm("sb3_contrib", "TQC", {"top_quantiles_to_drop_per_net"}),
    _Algorithm("sb3_contrib", "CrossQ", {"target_entropy", "policy_delay"}),
    _Algorithm("sb3_contrib", "TRPO", {"cg_max_steps"}),
    _Algorithm("sb3_contrib", "ARS", {"n_delta"}),
    _Algorithm("sb3_contrib", "QRDQN", {"n_quantiles"}),
    _Algorithm("stable_baselines3", "DQN", {"exploration_rate"}),
    _Algorithm("stable_baselines3", "SAC", {"target_entropy"}),
    _Algorithm("stable_baselines3", "TD3", {"policy_delay"}),
    _Algorithm("stable_baselines3", "PPO", {"clip_range"}),
    _Algorithm("stable_baselines3", "A2C", {"gae_lambda"}),
)
_HOW_TO_INSTALL = {
    "stable_baselines3": "the rl extra: pip install '.[rl]' in the checkout",
    "sb3_contrib": "sb3-contrib: pip install sb3-contrib",
}
# These are not needed to act, and their pickles break between Python versions.
_SCHEDULES = ("lr_schedule", "clip_range", "delta_std_schedule", "exploration_schedule")


def load_model(path: Path) -> Any:
    """Return the model in a `.zip` file, loaded on the CPU by the algorithm that saved it."""
    data = read_data(path)
    _import_library("stable_baselines3", path)
    algorithm = _algorithm_class(path, data)
    stand_ins = {"learning_rate": 0.0, **dict.fromkeys(_SCHEDULES, lambda _: 0.0)}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return algorithm.load(path, device="cpu", custom_objects=stand_ins, buffer_size=1)
    except Exception as error:
        raise load_error(path, error) from error


def read_data(path: Path) -> dict[str, Any]:
    """Return the settings in a model's `.zip` file, with nothing unpickled."""
    if not path.is_file():
        raise ValueError(f"no model file at {path}")
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
                raise ValueError(f"it unpacks to over {MAX_UNPACKED_BYTES >> 30} GiB")
            return dict(json.loads(archive.read("data")))
    except (zipfile.BadZipFile, zlib.error, KeyError, TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"{path} is corrupt or not a Stable-Baselines3 model: {error}") from None


def load_error(path: Path, cause: Exception) -> ValueError:
    """Return the error to raise when unpickling the file at `path` has raised `cause`."""
    return ValueError(f"cannot load {path}: {type(cause).__name__}: {cause}")


def _import_library(name: str, path: Path) -> Any:
    try:
        return import_module(name)
    except ImportError:
        raise ImportError(f"{path} needs {_HOW_TO_INSTALL[name]}") from None


def _algorithm_class(path: Path, data: dict[str, Any]) -> Any:
    marks = set(data)
    for module in _contrib_modules(path, data):
        marks.update(module.split("."))
    for algorithm in _ALGORITHMS:
        if algorithm.marks <= marks:
            return getattr(_import_library(algorithm.library, path), algorithm.class_name)
    raise ValueError(f"{path} is not a model of any algorithm of Stable-Baselines3 or sb3-contrib")


def _contrib_modules(path: Path, data: dict[str, Any]) -> list[str]:
    """Return the modules of sb3-contrib that define the network's class, or one that it extends."""
    from stable_baselines3.common.save_util import json_to_data

    pickled = data.get("policy_class")
    if isinstance(pickled, dict) and str(pickled.get("__module__")).startswith("sb3_contrib"):
        _import_library("sb3_contrib", path)  # so that the error says how to install it
    try:
        network_class = json_to_data(json.dumps({"class": pickled}))["class"]
        modules = [cls.__module__ for cls in network_class.__mro__]
    except Exception as error:
        raise load_error(path, error) from error
    return [module for module in modules if module.startswith("sb3_contrib")]
