"""Where obstacles are expected to be, and how sure that is."""

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ccmpc_gym import checks
from ccmpc_gym.checks import Array, Integers
from ccmpc_gym.fixed import frozen

MAX_OBSTACLES = 1000
MIN_RADIUS = 1e-6  # metres


class Constants(NamedTuple):
    """Holds all of a forecast but its centres. B is 1 if all robots share them."""

    semi_axes: Array  # (B, M, d) in metres
    covariances: Array  # (B, M, N + 1, d, d) in m^2
    rotations: Array  # (B, M, d, d)


class Forecast:
    """Describes M obstacles in d dimensions, now (stage 0) and at each of the next N steps.

    For a `BatchFilter`, `means` may have shape (B, M, N + 1, d). The robots then share the other
    arguments, except those that also have the leading axis B.

    Args:
        means: the centres, of shape (M, N + 1, d), in metres. M may be 0.
        covariances: those of the centres, of shape (M, N + 1, d, d), in m^2. None means that the
            centres are certain.
        radii: one number, one for each obstacle (M,), or ellipsoids' semi-axes (M, d), in metres.
        rotations: matrices of shape (M, d, d), whose columns are the directions of the semi-axes.

    Example:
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
        count, points, dim = centres.shape[-3:]
        checks.integer("the number of obstacles", count, 0, MAX_OBSTACLES)

        leading: tuple[int, ...] = (count,)
        if centres.ndim == 3:
            sizes = semi_axes("radii", radii, count, dim)
        else:
            radii = _batch_radii(radii, len(centres), count, dim)
            # If any constant is given for each robot, all get the robots' axis.
            if _ndim(radii) == 3 or _ndim(covariances) == 5 or _ndim(rotations) == 4:
                leading = (len(centres), count)
            sizes = checks.broadcast("radii", radii, (*leading, dim), MIN_RADIUS)
        self.__setstate__(
            {
                "means": centres,
                "semi_axes": sizes,
                "covariances": _checked_covariances(covariances, (*leading, points, dim, dim)),
                "rotations": _checked_rotations(rotations, (*leading, dim, dim)),
            }
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Store the constants as read-only views of the key's bytes. Copies come through here."""
        attributes = vars(self)
        key = [state["covariances"].shape]
        for name in Constants._fields:
            content = state[name].tobytes()
            key.append(content)
            attributes[name] = np.ndarray(state[name].shape, state[name].dtype, content)
        attributes.update(means=state["means"], key=tuple(key))

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in (*Constants._fields, "means")}

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("a Forecast cannot be changed; make a new one")

    @classmethod
    def of_round_spread(
        cls, means: Array, variances: Array, radii: ArrayLike, rotations: Array | None = None
    ) -> "Forecast":
        """Return a forecast whose uncertainty is the same on every axis.

        This is for forecasters: it trusts the variances and the rotations, and so is quick.

        Args:
            means: (M, N + 1, d) the centres, in metres.
            variances: (M, N + 1) the variance of each centre on one axis, in m^2.
            radii: as for `Forecast`.
            rotations: as for `Forecast`.
        """
        count, _, dim = means.shape
        covariances = np.zeros((*variances.shape, dim, dim))
        for axis in range(dim):
            covariances[..., axis, axis] = variances
        if rotations is None:
            rotations = identity(dim)[None].repeat(count, axis=0)
        sizes = semi_axes("radii", radii, count, dim)
        return unchecked_forecast(checks.finite("means", means), sizes, covariances, rotations)

    def moved(self, means: ArrayLike) -> "Forecast":
        """Return the same obstacles, with the same uncertainty, about other centres.

        Args:
            means: the new centres, in the shape of the old or with a leading axis for a batch.
        """
        return unchecked_move(self, checks.finite("means", means))

    def only(self, obstacles: Integers) -> "Forecast":
        """Return the forecast of the obstacles with these indices (K,)."""
        return unchecked_forecast(
            means=self.means.take(obstacles, -3),
            semi_axes=self.semi_axes.take(obstacles, -2),
            covariances=self.covariances.take(obstacles, -4),
            rotations=self.rotations.take(obstacles, -3),
        )

    def batched_constants(self) -> Constants:
        """Return the semi-axes, covariances and rotations, each with a leading axis for robots."""
        if self.semi_axes.ndim == 3:
            return Constants(self.semi_axes, self.covariances, self.rotations)
        return Constants(self.semi_axes[None], self.covariances[None], self.rotations[None])


def unchecked_forecast(
    means: Array, semi_axes: Array, covariances: Array, rotations: Array
) -> Forecast:
    """Return a forecast with these attributes, which must be valid and have their full shapes."""
    forecast = object.__new__(Forecast)
    forecast.__setstate__(
        {"means": means, "semi_axes": semi_axes, "covariances": covariances, "rotations": rotations}
    )
    return forecast


def unchecked_move(forecast: Forecast, means: Array) -> Forecast:
    """Return `forecast.moved(means)`, for `means` that are known to be finite."""
    moved = object.__new__(Forecast)
    vars(moved).update(vars(forecast), means=means)
    return moved


def semi_axes(name: str, radii: ArrayLike, count: int, dim: int) -> Array:
    """Return checked semi-axes (count, dim), in metres.

    Args:
        name: what an error calls `radii`.
        radii: one radius for all, or a radius or semi-axes for each obstacle.
        count: the number of obstacles.
        dim: the number of dimensions.
    """
    # A user's `sense` often gives one float at every step, so that case is quick.
    if isinstance(radii, float) and MIN_RADIUS <= radii <= checks.LARGEST:
        return np.full((count, dim), radii)
    if isinstance(radii, list | tuple):  # which may mix radii with semi-axes
        radii = [checks.broadcast(name, size, (dim,), MIN_RADIUS) for size in radii]
    values = checks.numbers(name, radii)
    if values.ndim == 1:
        values = values[:, None]
    return checks.broadcast(name, values, (count, dim), MIN_RADIUS)


@cache
def identity(dim: int) -> Array:
    """Return the identity matrix (dim, dim), which is shared and so cannot be changed."""
    return frozen(np.eye(dim))


def _ndim(value: ArrayLike | None) -> int:
    return 0 if value is None else checks.numbers("each argument of a Forecast", value).ndim


def _batch_radii(radii: ArrayLike, robots: int, count: int, dim: int) -> Array:
    """Return the radii in a shape that broadcasts to (robots, count, dim)."""
    values = checks.numbers("radii", radii)
    if values.shape != (robots, count):
        return values[:, None] if values.ndim == 1 else values
    if robots in (1, count) and count == dim and (values != values.T).any():
        raise ValueError(
            f"radii of shape {values.shape} could be each robot's radii or shared semi-axes; "
            f"give the first the shape {(robots, count, 1)}, or the second {(1, count, dim)}"
        )
    return values[..., None]


def _checked_matrices(name: str, matrices: ArrayLike, shape: tuple[int, ...]) -> Array:
    if checks.numbers(name, matrices).shape[-2:] != shape[-2:]:
        raise ValueError(f"{name} must have shape {shape}, got {np.shape(matrices)}")
    return checks.broadcast(name, matrices, shape)


def _checked_covariances(covariances: ArrayLike | None, shape: tuple[int, ...]) -> Array:
    if covariances is None:
        return np.zeros(shape)
    # Three axes are ambiguous: there could be a matrix for each obstacle, or for each stage.
    if checks.numbers("covariances", covariances).ndim == 3:
        raise ValueError(f"covariances must have shape {shape}, got {np.shape(covariances)}")
    result = _checked_matrices("covariances", covariances, shape)
    if np.array_equal(result, np.abs(result) * np.eye(shape[-1])):  # diagonal: no need to factor
        return result
    tolerance = 1e-6 * np.abs(result).max(initial=0)
    asymmetry = np.abs(result - result.swapaxes(-1, -2)).max(initial=0)
    if asymmetry > tolerance or np.linalg.eigvalsh(result).min(initial=0) < -tolerance:
        raise ValueError("covariances must be symmetric and positive semi-definite")
    return result


def _checked_rotations(rotations: ArrayLike | None, shape: tuple[int, ...]) -> Array:
    eye = identity(shape[-1])
    if rotations is None:
        return eye[None].repeat(math.prod(shape[:-2]), axis=0).reshape(shape)
    result = _checked_matrices("rotations", rotations, shape)
    if np.abs(result @ result.swapaxes(-1, -2) - eye).max(initial=0) > 1e-5:
        raise ValueError("rotations must be orthonormal matrices")
    return result
