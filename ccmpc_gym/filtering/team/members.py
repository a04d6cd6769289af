"""Which robots can be a team, and which of them can be one batch."""

import math
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np

from ccmpc_gym.checks import Integers
from ccmpc_gym.robots.dynamics import Dynamics

MAX_SPHERES = 100_000
MAX_KINDS = 1000


def checked_robots(given: Any, names: Sequence[Any] | None = None) -> tuple[Dynamics, ...]:
    """Return a user's robots, or raise `ValueError` with a misfit's name, or else its number."""
    robots = tuple(given) if isinstance(given, Iterable) else ()
    if not robots:
        raise ValueError(
            f"robots must be a list with the dynamics of each, such as [robot] * 8; got "
            f"{given!r:.80}"
        )
    first = robots[0]
    names = names or range(len(robots))
    for name, robot in zip(names, robots, strict=True):
        if not isinstance(robot, Dynamics):
            raise ValueError(
                f"robot {name!r} must be a LinearDynamics or NonlinearDynamics, got {robot!r:.80}"
            )
        if not math.isclose(robot.step_seconds(), first.step_seconds(), rel_tol=1e-6):
            is_guessed = None in (getattr(first, "dt", 0), getattr(robot, "dt", 0))
            raise ValueError(
                f"the robots of a team must have the same dt, but robot {names[0]!r} has "
                f"{first.step_seconds():g} s and robot {name!r} has {robot.step_seconds():g} s"
                + (". Give each its dt=" if is_guessed else "")
            )
        if robot.dim != first.dim or robot.dim > 3:
            raise ValueError(
                f"the robots of a team must share a space of up to 3 dimensions, but robot "
                f"{names[0]!r} has {first.dim} and robot {name!r} has {robot.dim}"
            )
    spheres = sum(len(robot.spheres.radii) for robot in robots)
    if spheres > MAX_SPHERES:
        raise ValueError(
            f"a team may have at most {MAX_SPHERES:,} robots, or spheres of their bodies; got "
            f"{spheres:,}"
        )
    return robots


def alike_robots(robots: Sequence[Dynamics], forms: Sequence[Hashable]) -> list[Integers]:
    """Return the numbers of the robots of each kind: with the same dynamics, and the same form."""
    kinds: list[list[int]] = []
    similar: dict[Hashable, list[list[int]]] = {}  # so that few pairs need the slow `same_as`
    for number, (robot, form) in enumerate(zip(robots, forms, strict=True)):
        key = robot.radius, robot.state_dim, robot.input_high.tobytes(), form
        candidates = similar.setdefault(key, [])
        for kind in candidates:
            if robot.same_as(robots[kind[0]]):
                kind.append(number)
                break
        else:
            kinds.append([number])
            candidates.append(kinds[-1])
        if len(kinds) > MAX_KINDS:
            raise ValueError(f"a team may have at most {MAX_KINDS:,} different dynamics")
    return list(map(np.array, kinds))
