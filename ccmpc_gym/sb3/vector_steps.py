"""From Gymnasium's batches to the one value for each robot that Stable-Baselines3 wants."""

from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np
from gymnasium.vector import VectorEnv
from gymnasium.wrappers.vector import NormalizeObservation, NormalizeReward

from ccmpc_gym.wrappers.layers import intercepted, layers_of


def by_robot(info: Any, robots: int) -> list[dict[str, Any]]:
    """A dictionary for each, with Python's own numbers. A key with no mask is every robot's."""
    if isinstance(info, list):  # from DictInfoToList
        return info
    infos: list[dict[str, Any]] = [{} for _ in range(robots)]
    for key, batch in info.items():
        if isinstance(key, str) and key.startswith("_") and key[1:] in info:
            continue
        if isinstance(batch, dict):
            batch = by_robot(batch, robots)
        elif isinstance(batch, np.ndarray) and batch.shape[:1] == (robots,):
            batch = batch.tolist() if batch.ndim == 1 else batch
        elif not (isinstance(batch, list | tuple) and len(batch) == robots):
            batch = [batch] * robots
        mask = info.get(f"_{key}")
        for row in range(robots) if mask is None else np.flatnonzero(mask).tolist():
            infos[row][key] = batch[row]
    return infos


def each_array(change: Any, *observations: Any) -> Any:
    """`change` of the arrays of some batches of observations, however their space nests them."""
    first = observations[0]
    if isinstance(first, dict):
        return {key: each_array(change, *(one[key] for one in observations)) for key in first}
    if isinstance(first, tuple):
        return tuple(each_array(change, *parts) for parts in zip(*observations, strict=True))
    return change(*observations)


class _Options(dict[str, Any]):
    """Keeps `reset_mask` for every layer, though `SyncVectorEnv` pops it, and notes any reading."""

    was_read = False

    def __getitem__(self, key: str) -> Any:
        self.was_read |= key == "reset_mask"
        return super().__getitem__(key)

    def __iter__(self) -> Iterator[str]:  # so that a copy is made through `__getitem__`
        return super().__iter__()

    def get(self, key: str, default: Any = None) -> Any:
        return self[key] if key in self else default  # noqa: SIM401

    pop = get  # type: ignore[assignment]


def restart(
    envs: VectorEnv, mask: np.ndarray, seed: Any, options: dict[str, Any]
) -> tuple[Any, Any]:
    """Reset the robots in `mask` alone, also under wrappers that would disturb the others."""
    layers, given = layers_of(envs), _Options(options, reset_mask=mask.copy())
    returns = [
        (one, one.accumulated_reward.copy()) for one in layers if isinstance(one, NormalizeReward)
    ]
    base, reset = layers[-1], layers[-1].reset

    def watched(**keywords: Any) -> Any:
        given.was_read = False
        result = reset(**keywords)
        if keywords.get("options") is given and not (given.was_read or mask.all()):
            raise ValueError(
                f"{type(base).__name__} ignores options['reset_mask'], so it cannot start one "
                f"robot's next episode alone. Follow that mask, or use AutoresetMode.SAME_STEP"
            )
        return result

    with ExitStack() as stack:
        stack.enter_context(intercepted(base, "reset", watched))
        for layer in layers:
            if isinstance(layer, NormalizeObservation):  # it refuses a partial reset
                stack.enter_context(intercepted(layer, "reset", partial(_normalised, layer)))
        result = envs.reset(seed=seed, options=given)
    for layer, before in returns:
        layer.accumulated_reward[~mask] = before[~mask]
    return result


def _normalised(layer: Any, **keywords: Any) -> tuple[Any, Any]:
    """The statistics stay as they are, since most rows have been counted already."""
    observations, info = layer.env.reset(**keywords)
    updates, layer.update_running_mean = layer.update_running_mean, False
    observations = layer.observations(observations)
    layer.update_running_mean = updates
    return observations, info
