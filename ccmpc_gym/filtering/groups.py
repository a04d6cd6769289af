"""Robots of a batch whose problems have the same form, so that they can be decided together."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from ccmpc_gym.batch import ALONE, Subset
from ccmpc_gym.constraints.interface import Constraint
from ccmpc_gym.filtering.intent import Steering
from ccmpc_gym.filtering.look_ahead import Level, LookAhead
from ccmpc_gym.filtering.room import Room
from ccmpc_gym.filtering.surroundings import Added
from ccmpc_gym.obstacles.batches import Forecasts, Obstacles, each_of, points_of
from ccmpc_gym.planning.problem import Problem, Trajectory

MAX_ROBOTS = 100_000
_ENTRIES_AT_ONCE = 2_000_000  # robots x obstacles x spheres x stages x inputs; it bounds memory
_ROBOTS_AT_ONCE = 256
_FORMS = 100, 2, 10**9, MAX_ROBOTS  # more than there are of levels, drifts, points and conditions


class Group(NamedTuple):
    robots: Subset
    problem: Problem
    steering: Steering
    fixed: list[Constraint]  # as they are for an exact model
    obstacles: Obstacles | None  # as seen now, before any delay
    under_way: Trajectory | None  # what a delay leaves the robots to do first
    clear: np.ndarray | None  # whether that is safe
    room: Room | None
    unavoidable: Constraint | None = None  # no plan is made for it, but a promise must keep it


def alike(
    look_ahead: LookAhead,
    present: np.ndarray,
    drifting: list[int],
    forecasts: Forecasts,
    added: Added,
    candidates: int,
) -> list[tuple[Level, bool, Subset]]:
    """Each group's level, whether its robots drift, and those of them that are `present`.

    So a robot's problem is just what it would be alone. Each has so many `candidates` to test.
    """
    numbers, count = look_ahead.numbers, len(look_ahead.numbers)
    if count == 1 and present[0]:
        return [(look_ahead.level(numbers[0]), bool(drifting), ALONE)]
    points = [points_of(one) for one in forecasts] if isinstance(forecasts, list) else 0
    drifts, known = np.zeros(count, bool), dict[Hashable, int]()
    drifts[drifting] = True
    each = map(look_ahead.level(0).surroundings.form, added) if isinstance(added, list) else [()]
    conditions = [known.setdefault(form, len(known)) for form in each]
    forms, groups = np.ravel_multi_index((numbers, drifts, points, conditions), _FORMS), []
    most = max([1, *(one.means.shape[-3] for one in each_of(forecasts))])
    for form in sorted(set(forms[present].tolist())):
        robots = np.flatnonzero(present & (forms == form))
        level = look_ahead.level(numbers[robots[0]])
        spheres = len(level.model.layout.body.radii)
        entries = candidates * most * spheres * level.model.horizon * level.model.size
        size = min(max(_ENTRIES_AT_ONCE // entries, 1), _ROBOTS_AT_ONCE)
        for rows in (robots[first : first + size] for first in range(0, len(robots), size)):
            groups.append((level, drifts.item(rows[0]), Subset(rows, len(rows) == count)))
    return groups
