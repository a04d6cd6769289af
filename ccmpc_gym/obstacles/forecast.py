"""Where obstacles are expected to be, and how sure that is."""

import math
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ccmpc_gym import checks
from ccmpc_gym.checks import Array
from ccmpc_gym.fixed import frozen

MAX_OBSTACLES = 1000
_CONSTANTS = ("semi_axes", "covariances", "rotations")


class Forecast:
    """M obstacles in d dimensions, now (stage 0) and at each of the next N steps.

    Args:
        means: centres, shape (M, N + 1, d), in metres. M may be 0.
        covariances: of the centres, shape (M, N + 1, d, d), in m^2. None means certain.
        radii: one number, one for each obstacle (M,), or ellipsoids' semi-axes (M, d).
        rotations: shape (M, d, d); the columns are the directions of the semi-axes.

    For a `BatchFilter`, `means` may have shape (B, M, N + 1, d). The robots then share the other
    arguments, except those that also have the leading axis B.

    >>> Forecast(np.zeros((2, 16, 3)), radii=[0.5, 0.8]).semi_axes[1].tolist()
    [0.8, 0.8, 0.8]
    """

    means: Array
    covariances: Array
    semi_axes: Array
    rotations: Array
    key: tuple[Any, ...]  # equal for forecasts that differ only in their centres

    def __init__(
        self,
        means: ArrayLike,
        covariances: ArrayLike | None = None,
        *,
        radii: ArrayLike,
        rotations: ArrayLike | None = None,
    ) -> None:
        centres = checks.finite("means", means)
        if centres.ndim not in (3, 4):
            raise ValueError(
                f"means must have shape (obstacles, horizon + 1, dimensions), got "
                f"{centres.shape}; for no obstacles, use np.empty((0, horizon + 1, dimensions))"
            )
        *robots, count, stages, dim = centres.shape
        checks.integer("the number of obstacles", count, 0, MAX_OBSTACLES)
        if robots:
            radii = _batch_radii(radii, robots[0], count, dim)
        # One that is given for each robot gives them all the leading axis.
        given = (radii, 3), (covariances, 5), (rotations, 4)
        lead = robots if robots and any(_axes(one) == axes for one, axes in given) else ()
        constants = {
            "semi_axes": checks.spread("radii", radii, (*lead, count, dim), 1e-6)
            if robots
            else semi_axes("radii", radii, count, dim),
            "covariances": _covariances(covariances, (*lead, count, stages, dim, dim)),
            "rotations": _rotations(rotations, (*lead, count, dim, dim)),
        }
        self.__setstate__({**constants, "means": centres})

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Copies come through here too, and would otherwise be writable."""
        key, own = [state["covariances"].shape], vars(self)
        for name in _CONSTANTS:
            key.append(content := state[name].tobytes())
            own[name] = np.ndarray(state[name].shape, state[name].dtype, content)
        own.update(means=state["means"], key=tuple(key))

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in (*_CONSTANTS, "means")}

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("a Forecast cannot be changed; make a new one")

    @classmethod
    def of_round_spread(
        cls, means: Array, variances: Array, radii: ArrayLike, rotations: Array | None = None
    ) -> "Forecast":
        """For a forecaster, whose `variances` (M, N + 1), alike on every axis, need no check."""
        count, _, dim = means.shape
        covariances = np.zeros((*variances.shape, dim, dim))
        for axis in range(dim):
            covariances[..., axis, axis] = variances
        rotations = _identity(dim)[None].repeat(count, 0) if rotations is None else rotations
        sizes = semi_axes("radii", radii, count, dim)
        return unchecked_forecast(checks.finite("means", means), sizes, covariances, rotations)

    def moved(self, means: Array) -> "Forecast":
        """The same obstacles and uncertainty about other centres: of the same shape, or a batch."""
        other = object.__new__(Forecast)
        vars(other).update(vars(self), means=means)
        return other

    def only(self, obstacles: np.ndarray) -> "Forecast":
        """Those with these numbers."""
        parts = (self.means, -3), (self.semi_axes, -2), (self.covariances, -4), (self.rotations, -3)
        return unchecked_forecast(*(part.take(obstacles, axis) for part, axis in parts))

    def batched_constants(self) -> list[Array]:
        """The semi-axes, covariances and rotations with a leading axis, which may be 1."""
        constants = [self.semi_axes, self.covariances, self.rotations]
        return constants if self.semi_axes.ndim == 3 else [one[None] for one in constants]


def unchecked_forecast(means: Array, *constants: Array) -> Forecast:
    """From the means, semi-axes, covariances and rotations of forecasts that have been checked."""
    forecast = object.__new__(Forecast)
    forecast.__setstate__(dict(zip(_CONSTANTS, constants, strict=True), means=means))
    return forecast


@cache
def _identity(dim: int) -> Array:
    return frozen(np.eye(dim))


def _axes(value: ArrayLike | None) -> int:
    return 0 if value is None else checks.numbers("each argument of a Forecast", value).ndim


def _batch_radii(radii: ArrayLike, robots: int, count: int, dim: int) -> Array:
    """Shaped to spread over (B, M, d)."""
    values = checks.numbers("radii", radii)
    if values.shape != (robots, count):
        return values[:, None] if values.ndim == 1 else values
    if robots in (1, count) and count == dim and (values != values.T).any():
        raise ValueError(
            f"radii of shape {values.shape} could be each robot's radii or shared semi-axes; "
            f"give the first the shape {(robots, count, 1)}, or the second {(1, count, dim)}"
        )
    return values[..., None]


def semi_axes(name: str, radii: ArrayLike, count: int, dim: int) -> Array:
    """(count, dim) semi-axes from one radius, or a radius or semi-axes for each obstacle."""
    if isinstance(radii, float) and 1e-6 <= radii <= checks.LARGEST:  # as a `sense` often has it
        return np.full((count, dim), radii)
    if isinstance(radii, list | tuple):
        radii = [checks.spread(name, one, (dim,), 1e-6) for one in radii]
    values = checks.numbers(name, radii)
    return checks.spread(name, values[:, None] if values.ndim == 1 else values, (count, dim), 1e-6)


def _matrices(name: str, given: ArrayLike, shape: tuple[int, ...]) -> Array:
    if checks.numbers(name, given).shape[-2:] != shape[-2:]:
        raise ValueError(f"{name} must have shape {shape}, got {np.shape(given)}")
    return checks.spread(name, given, shape)


def _covariances(given: ArrayLike | None, shape: tuple[int, ...]) -> Array:
    if given is None:
        return np.zeros(shape)
    if checks.numbers("covariances", given).ndim == 3:  # one for each obstacle, or each stage?
        raise ValueError(f"covariances must have shape {shape}, got {np.shape(given)}")
    result = _matrices("covariances", given, shape)
    if np.array_equal(result, np.abs(result) * np.eye(shape[-1])):  # diagonal: no need to factor
        return result
    tolerance = 1e-6 * np.abs(result).max(initial=0)
    asymmetry = np.abs(result - result.swapaxes(-1, -2)).max(initial=0)
    if asymmetry > tolerance or np.linalg.eigvalsh(result).min(initial=0) < -tolerance:
        raise ValueError("covariances must be symmetric and positive semi-definite")
    return result


def _rotations(given: ArrayLike | None, shape: tuple[int, ...]) -> Array:
    identity = _identity(shape[-1])
    if given is None:
        return identity[None].repeat(math.prod(shape[:-2]), axis=0).reshape(shape)
    result = _matrices("rotations", given, shape)
    if np.abs(result @ result.swapaxes(-1, -2) - identity).max(initial=0) > 1e-5:
        raise ValueError("rotations must be orthonormal matrices")
    return result
