"""Resets some robots of a Gymnasium vector environment, and leaves the others undisturbed."""

from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from typing import Any

from gymnasium.vector import VectorEnv
from gymnasium.wrappers.vector import NormalizeObservation, NormalizeReward

from ccmpc_gym.checks import Mask
from ccmpc_gym.wrappers.layers import intercepted, layers_of


def reset_some(envs: VectorEnv, mask: Mask, seed: Any, options: dict[str, Any]) -> tuple[Any, Any]:
    """Reset the robots in `mask` alone, even under wrappers that would disturb the others.

    Args:
        envs: the vector environment. It is an error if it ignores `options["reset_mask"]`.
        mask: (B,) the robots to reset.
        seed: the seed for `envs.reset`.
        options: the other options for `envs.reset`.

    Returns:
        The observations and the info of the whole batch.
    """
    layers = layers_of(envs)
    base = layers[-1]
    base_reset = base.reset
    watched_options = _WatchedOptions(options, reset_mask=mask.copy())

    def checked_reset(**keywords: Any) -> Any:
        watched_options.mask_was_read = False
        result = base_reset(**keywords)
        got_the_mask = keywords.get("options") is watched_options
        if got_the_mask and not watched_options.mask_was_read and not mask.all():
            raise ValueError(
                f"{type(base).__name__} ignores options['reset_mask'], so it cannot start one "
                f"robot's next episode alone. Follow that mask, or use AutoresetMode.SAME_STEP"
            )
        return result

    # A reset may clear the running returns of all the robots in these wrappers.
    saved_returns = [
        (layer, layer.accumulated_reward.copy())
        for layer in layers
        if isinstance(layer, NormalizeReward)
    ]
    with ExitStack() as stack:
        stack.enter_context(intercepted(base, "reset", checked_reset))
        for layer in layers:
            if isinstance(layer, NormalizeObservation):  # it refuses a partial reset
                reset = partial(_reset_with_frozen_statistics, layer)
                stack.enter_context(intercepted(layer, "reset", reset))
        result = envs.reset(seed=seed, options=watched_options)
    for layer, returns in saved_returns:
        layer.accumulated_reward[~mask] = returns[~mask]
    return result


class _WatchedOptions(dict[str, Any]):
    """Notes whether `reset_mask` is read, and keeps it for all layers even if one pops it."""

    mask_was_read = False

    def __getitem__(self, key: str) -> Any:
        if key == "reset_mask":
            self.mask_was_read = True
        return super().__getitem__(key)

    def __iter__(self) -> Iterator[str]:  # so that Python copies this dict through `__getitem__`
        return super().__iter__()

    def get(self, key: str, default: Any = None) -> Any:
        return self[key] if key in self else default  # noqa: SIM401

    pop = get  # type: ignore[assignment]  # `SyncVectorEnv` pops the mask


def _reset_with_frozen_statistics(layer: Any, **keywords: Any) -> tuple[Any, Any]:
    """Reset beneath a `NormalizeObservation`, without counting the other robots again."""
    observations, info = layer.env.reset(**keywords)
    was_updating = layer.update_running_mean
    layer.update_running_mean = False
    observations = layer.observations(observations)
    layer.update_running_mean = was_updating
    return observations, info
