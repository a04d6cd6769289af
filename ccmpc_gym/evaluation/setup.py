"""What fixed a run's episodes, as data that a journal can keep and compare."""

import hashlib
import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from functools import cache
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from ccmpc_gym.evaluation.actor import Actor
from ccmpc_gym.filtering.presets import PRESETS
from ccmpc_gym.version import __version__
from ccmpc_gym.wrappers.penalty import find_filter
from ccmpc_gym.wrappers.safety_filter import SafetyFilter

Setup = dict[str, Any]

_COMPARED = ("filter", "environment", "wrappers", "deterministic", "metrics")
_LISTED_NUMBERS = 12
# These only watch, and the filter has an entry of its own.
_LEFT_OUT = {
    "HumanRendering", "Monitor", "OrderEnforcing", "PassiveEnvChecker", "RecordEpisodeStatistics",
    "RecordVideo", "RenderCollection", "SafetyFilter",
}  # fmt: skip


@cache
def _source_digest() -> str:
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    return _digest("".join(file.read_text("utf-8") for file in files).encode())


def this_release() -> Setup:
    """The version, and a digest of the code: an install from a checkout may lie between two."""
    return {"version": __version__, "source": _source_digest()}


def is_this_release(setup: Setup) -> bool:
    return this_release().items() <= setup.items()


def describe(actor: Actor, env: gym.Env, metrics: Sequence[str]) -> Setup:
    spec, safety = env.unwrapped.spec, find_filter(env)
    keywords = {} if spec is None else dict(spec.kwargs)
    keywords.pop("render_mode", None)
    return {
        **this_release(),
        "policy": getattr(actor.policy, "__name__", type(actor.policy).__name__),
        "deterministic": actor.deterministic,
        "metrics": sorted(metrics),
        "environment": _call(type(env.unwrapped).__name__ if spec is None else spec.id, keywords),
        "wrappers": _wrappers(env),
        "filter": "none" if safety is None else _filter(safety),
    }


def difference(stored: Setup, present: Setup) -> str | None:
    """The first thing that differs, in words. Names of policies say little, so replays judge."""
    for name in _COMPARED:
        if name in stored and (found := _difference(name, stored[name], present[name])):
            return found
    return None


def _difference(name: str, stored: Any, present: Any) -> str | None:
    if isinstance(stored, dict) and isinstance(present, dict):
        shared = (key for key in stored if key in present)  # a later release may record more
        found = (_difference(f"{name}'s {key}", stored[key], present[key]) for key in shared)
        return next(filter(None, found), None)
    if stored == present:
        return None
    before, now = (
        next(iter(v.values()), "") if isinstance(v, dict) else v for v in (stored, present)
    )
    return f"its {name} was {before}, and is now {now}"


def _filter(safety: SafetyFilter) -> Setup:
    predictive, forecaster = safety.predictive, safety.own_forecaster
    preset = asdict(PRESETS[predictive.preset].settings)
    changed = {key: value for key, value in asdict(safety.settings).items() if value != preset[key]}
    return {
        "preset": _call(predictive.preset, changed),
        "solver": predictive.solver,
        "dynamics": _attributes(predictive.dynamics),
        "forecaster": "none" if forecaster is None else _attributes(forecaster),
        "enforce": safety.enforce,
        "actions": _text(predictive.core.table),
        "constraints": [_call(type(one).__name__, _public(one)) for one in predictive.constraints],
    }


def _wrappers(env: gym.Env) -> list[str]:
    specs = () if env.spec is None else env.spec.additional_wrappers
    keywords = {spec.name: spec.kwargs or {} for spec in specs}
    keywords["TimeLimit"] = {} if env.spec is None else {"steps": env.spec.max_episode_steps}
    names = []
    while isinstance(env, gym.Wrapper):
        names.append(type(env).__name__)
        env = env.env
    return [_call(name, keywords.get(name, {})) for name in names if name not in _LEFT_OUT]


def _attributes(value: Any) -> Setup:
    return {"kind": type(value).__name__} | {key: _text(one) for key, one in _public(value).items()}


def _public(value: Any) -> dict[str, Any]:
    return {key: one for key, one in vars(value).items() if not key.startswith("_")}


def _call(name: str, keywords: Mapping[str, Any]) -> str:
    listed = ", ".join(f"{key}={_text(keywords[key])}" for key in sorted(keywords))
    return f"{name}({listed})" if listed else name


def _text(value: Any) -> str:
    """The same for equal values on any machine. Other objects count by their type alone."""
    if isinstance(value, str | os.PathLike):  # a file may move, but not change
        return _digest(Path(value).read_bytes()) if os.path.isfile(value) else repr(str(value))
    if value is None or isinstance(value, bool):
        return repr(value)
    if hasattr(value, "to_csv"):  # a DataFrame, without importing pandas
        return _digest(value.to_csv(lineterminator="\n").encode())
    if isinstance(value, Mapping):
        return _call("", {str(key): one for key, one in value.items()})
    if isinstance(value, list | tuple) and not all(isinstance(one, int | float) for one in value):
        return f"[{', '.join(map(_text, value))}]"
    if isinstance(value, int | float | list | tuple | np.ndarray | np.generic):
        numbers = np.asarray(value)
        if numbers.dtype.kind in "biuf":
            if numbers.size > _LISTED_NUMBERS:
                return _digest(numbers.astype("<f4").tobytes())
            listed = ", ".join(f"{number:.10g}" for number in numbers.astype(float).flat)
            return f"[{listed}]" if numbers.ndim else listed
    return "a function" if callable(value) else type(value).__name__


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]
