"""Tools that treat an environment as a stack of layers: its wrappers, and then the environment."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import gymnasium as gym
from gymnasium.vector import AutoresetMode, VectorEnv, VectorWrapper


def layers_of(env: Any) -> list[Any]:
    """Return the layers of a single or a vector environment, the outermost first."""
    layers = [env]
    while isinstance(layers[-1], gym.Wrapper | VectorWrapper):
        layers.append(layers[-1].env)
    return layers


def owner_of(layers: list[Any], name: str) -> Any:
    """Return the first of `layers` whose attribute `name` has a value, or None if none has."""
    return next((layer for layer in layers if getattr(layer, name, None) is not None), None)


def action_space_of(layer: Any) -> gym.Space:
    """Return the action space of one robot, for a layer of a single or a vector environment."""
    return getattr(layer, "single_action_space", layer.action_space)


def autoreset_mode(envs: VectorEnv) -> AutoresetMode:
    """Return the autoreset mode of `envs`. An attribute of that name wins over the metadata."""
    in_metadata = envs.metadata.get("autoreset_mode", AutoresetMode.NEXT_STEP)
    return AutoresetMode(getattr(envs.unwrapped, "autoreset_mode", in_metadata))


@contextmanager
def intercepted(layer: Any, name: str, replacement: Callable[..., Any]) -> Iterator[None]:
    """Replace the method `name` of one layer by `replacement`, for the length of the block."""
    attributes = vars(layer)
    previous = attributes.get(name)
    attributes[name] = replacement
    try:
        yield
    finally:
        del attributes[name]
        if previous is not None:
            attributes[name] = previous
