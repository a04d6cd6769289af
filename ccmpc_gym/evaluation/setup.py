"""Describes what fixed a run's episodes, as data that a journal can keep and compare."""

import hashlib
import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from functools import cache
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.evaluation.actor import Actor
from ccmpc_gym.version import __version__
from ccmpc_gym.wrappers.penalty import find_filter
from ccmpc_gym.wrappers.safety_filter import SafetyFilter

# The release, policy, environment, wrappers and filter of a run, as JSON can hold them.
Setup = dict[str, Any]

# A policy's name says little, so it is not among these: replaying its episodes tells more.
_COMPARED = ("filter", "environment", "wrappers", "deterministic", "metrics")
_MAX_LISTED_NUMBERS = 12  # a larger array is stored as its digest
# These only watch, except the filter, which has an entry of its own.
_UNLISTED_WRAPPERS = {
    "HumanRendering",
    "Monitor",
    "OrderEnforcing",
    "PassiveEnvChecker",
    "RecordEpisodeStatistics",
    "RecordVideo",
    "RenderCollection",
    "SafetyFilter",
}


def this_release() -> Setup:
    """Return the version and a digest of the code, as a checkout may lie between two versions."""
    return {"version": __version__, "source": _source_digest()}


def is_this_release(setup: Setup) -> bool:
    """Return whether a stored set-up was made by exactly this code."""
    return all(setup.get(key) == value for key, value in this_release().items())


def describe(actor: Actor, env: gym.Env, metrics: Sequence[str]) -> Setup:
    """Return the set-up of a run that plays `actor` in `env`, and sums these keys of `info`."""
    safety = find_filter(env)
    return {
        **this_release(),
        "policy": getattr(actor.policy, "__name__", type(actor.policy).__name__),
        "deterministic": actor.deterministic,
        "metrics": sorted(metrics),
        "environment": _describe_environment(env.unwrapped),
        "wrappers": _describe_wrappers(env),
        "filter": "none" if safety is None else _describe_filter(safety),
    }


def difference(stored: Setup, present: Setup) -> str | None:
    """Return the first thing in which two set-ups differ, in words, or None if they agree."""
    for name in _COMPARED:
        if name in stored and (found := _entry_difference(name, stored[name], present[name])):
            return found
    return None


def _entry_difference(name: str, stored: Any, present: Any) -> str | None:
    if isinstance(stored, dict) and isinstance(present, dict):
        shared_keys = [key for key in stored if key in present]  # releases record other things
        for key in shared_keys:
            if found := _entry_difference(f"{name}'s {key}", stored[key], present[key]):
                return found
        return None
    if stored == present:
        return None
    return f"its {name} was {_short_name(stored)}, and is now {_short_name(present)}"


def _short_name(entry: Any) -> Any:
    """Return an entry as it is, or a nested one by its first value: its preset or its kind."""
    return next(iter(entry.values()), "") if isinstance(entry, dict) else entry


def _describe_environment(unwrapped: gym.Env) -> str:
    spec = unwrapped.spec
    if spec is None:
        return type(unwrapped).__name__
    keywords = {key: value for key, value in spec.kwargs.items() if key != "render_mode"}
    return _call_text(spec.id, keywords)


def _describe_wrappers(env: gym.Env) -> list[str]:
    """Return each wrapper that can change an episode, with its keywords, the outermost first."""
    keywords: dict[str, dict[str, Any]] = {}
    if env.spec is not None:
        keywords = {spec.name: spec.kwargs or {} for spec in env.spec.additional_wrappers}
        keywords["TimeLimit"] = {"steps": env.spec.max_episode_steps}
    wrappers = []
    while isinstance(env, gym.Wrapper):
        name = type(env).__name__
        if name not in _UNLISTED_WRAPPERS:
            wrappers.append(_call_text(name, keywords.get(name, {})))
        env = env.env
    return wrappers


def _describe_filter(safety: SafetyFilter) -> Setup:
    predictive = safety.predictive
    forecaster = safety.own_forecaster
    preset = asdict(predictive.core.preset_settings)
    changed = {key: value for key, value in asdict(safety.settings).items() if value != preset[key]}
    return {
        "preset": _call_text(predictive.preset, changed),
        "solver": predictive.solver,
        "dynamics": _describe_object(predictive.dynamics),
        "forecaster": "none" if forecaster is None else _describe_object(forecaster),
        "enforce": safety.enforce,
        "actions": _value_text(predictive.core.table),
        "constraints": [
            _call_text(type(constraint).__name__, _public_attributes(constraint))
            for constraint in predictive.constraints
        ],
    }


def _describe_object(instance: Any) -> Setup:
    attributes = {key: _value_text(value) for key, value in _public_attributes(instance).items()}
    return {"kind": type(instance).__name__} | attributes


def _public_attributes(instance: Any) -> dict[str, Any]:
    return {key: value for key, value in vars(instance).items() if not key.startswith("_")}


def _call_text(name: str, keywords: Mapping[str, Any]) -> str:
    """Return "name(a=1, b=2)", or the name alone if there are no keywords."""
    listed = ", ".join(f"{key}={_value_text(keywords[key])}" for key in sorted(keywords))
    return f"{name}({listed})" if listed else name


def _value_text(value: Any) -> str:
    """Return a text that is the same for equal values on any machine.

    An object that is not plain data counts by its type alone.
    """
    if isinstance(value, str | os.PathLike):
        # A file counts by its content: it may move, but not change.
        return _digest(Path(value).read_bytes()) if os.path.isfile(value) else repr(str(value))
    if value is None or isinstance(value, bool):
        return repr(value)
    if hasattr(value, "to_csv"):  # a DataFrame, without importing pandas
        return _digest(value.to_csv(lineterminator="\n").encode())
    if isinstance(value, Mapping):
        return _call_text("", {str(key): item for key, item in value.items()})
    if isinstance(value, list | tuple) and not all(isinstance(item, int | float) for item in value):
        return f"[{', '.join(map(_value_text, value))}]"
    if isinstance(value, int | float | list | tuple | np.ndarray | np.generic):
        numbers = np.asarray(value)
        if numbers.dtype.kind in "biuf":
            return _numbers_text(numbers)
    return "a function" if callable(value) else type(value).__name__


def _numbers_text(numbers: Array) -> str:
    if numbers.size > _MAX_LISTED_NUMBERS:
        return _digest(numbers.astype("<f4").tobytes())
    listed = ", ".join(f"{number:.10g}" for number in numbers.astype(float).flat)
    return f"[{listed}]" if numbers.ndim else listed


@cache
def _source_digest() -> str:
    package = Path(__file__).parents[1]
    source = "".join(file.read_text("utf-8") for file in sorted(package.rglob("*.py")))
    return _digest(source.encode())


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]
