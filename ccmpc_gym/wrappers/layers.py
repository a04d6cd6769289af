"""An environment as a stack of layers: its wrappers, and then the environment itself."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import gymnasium as gym


def layers_of(env: Any) -> list[Any]:
    """The outermost first. `env` may be a vector environment."""
    layers = [env]
    while isinstance(layers[-1], gym.Wrapper | gym.vector.VectorWrapper):
        layers.append(layers[-1].env)
    return layers


def owner_of(layers: list[Any], name: str) -> Any:
    """The outermost layer that has a value for this attribute, or None."""
    return next((one for one in layers if getattr(one, name, None) is not None), None)


def autoreset_mode(envs: gym.vector.VectorEnv) -> gym.vector.AutoresetMode:
    told = envs.metadata.get("autoreset_mode", gym.vector.AutoresetMode.NEXT_STEP)
    return gym.vector.AutoresetMode(getattr(envs.unwrapped, "autoreset_mode", told))


@contextmanager
def intercepted(layer: Any, name: str, stand_in: Callable[..., Any]) -> Iterator[None]:
    """Within the block, the layers above call `stand_in` in place of this layer's method."""
    attributes = vars(layer)
    before, attributes[name] = attributes.get(name), stand_in
    try:
        yield
    finally:
        del attributes[name]
        if before is not None:
            attributes[name] = before
