"""Tools to take apart the batched infos and observations of a Gymnasium vector environment."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ccmpc_gym.checks import Mask


def split_info(info: Any, count: int) -> list[dict[str, Any]]:
    """Return a dict for each of `count` robots, with scalars as Python's own types.

    In Gymnasium's batched `info`, the mask `_key` says which robots have `key`. A key with no mask
    belongs to every robot.
    """
    if isinstance(info, list):  # `DictInfoToList` has split it already
        return info
    infos: list[dict[str, Any]] = [{} for _ in range(count)]
    for key, batch in info.items():
        is_mask = isinstance(key, str) and key.startswith("_") and key[1:] in info
        if is_mask:
            continue
        if isinstance(batch, dict):
            values: Any = split_info(batch, count)
        elif isinstance(batch, np.ndarray) and batch.shape[:1] == (count,):
            values = batch.tolist() if batch.ndim == 1 else batch
        elif isinstance(batch, list | tuple) and len(batch) == count:
            values = batch
        else:  # one value for all
            values = [batch] * count
        mask = info.get(f"_{key}")
        indices = range(count) if mask is None else np.flatnonzero(mask).tolist()
        for index in indices:
            infos[index][key] = values[index]
    return infos


def split_at_reset(info: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the last info of an episode and the first of the next, as Stable-Baselines3 has them.

    Args:
        info: one robot's info from a step in which it has reset itself. It is changed.
    """
    terminal = {}
    if "final_obs" in info:
        terminal["terminal_observation"] = info.pop("final_obs")
    last_info = info.pop("final_info", info) | terminal
    # A vector RecordEpisodeStatistics writes the return and length beside the next episode's info.
    for key, value in list(info.items()):
        if isinstance(value, dict) and "r" in value and "l" in value:
            last_info[key] = info.pop(key)
    return last_info, info


def copy_observations(observations: Any) -> Any:
    """Return a copy of a batch of observations, however its space nests the arrays."""
    return _map_arrays(np.array, observations)


def observation_at(observations: Any, index: int) -> Any:
    """Return one robot's observation from a batch of them."""
    return _map_arrays(lambda batch: batch[index], observations)


def merge_observations(mask: Mask, new: Any, old: Any) -> Any:
    """Return a batch that has the `new` observations where `mask` (B,) is true, else the `old`."""

    def merge(new_array: np.ndarray, old_array: np.ndarray) -> np.ndarray:
        # Transposed, the robots are the last axis, along which the mask broadcasts.
        return np.where(mask, new_array.T, old_array.T).T.copy()

    return _map_arrays(merge, new, old)


def _map_arrays(function: Callable[..., Any], *batches: Any) -> Any:
    """Apply `function` to the matching arrays of `batches`, within any dicts and tuples."""
    first = batches[0]
    if isinstance(first, dict):
        return {key: _map_arrays(function, *(batch[key] for batch in batches)) for key in first}
    if isinstance(first, tuple):
        return tuple(_map_arrays(function, *parts) for parts in zip(*batches, strict=True))
    return function(*batches)
