"""The planes between two paths, against Shapely's hulls."""

import numpy as np
import pytest
import shapely

from ccmpc_gym.filtering.team.paths import TeamPaths, paths_of
from ccmpc_gym.filtering.team.planes import planes_for
from ccmpc_gym.robots.motion import Motion

RADIUS, STAGES = 0.1, 4


def team_of(knots, reach=9.0, margin=0.0):
    motion, count = Motion(knots[:, :, None].copy(), 0 * knots[:, :, None]), len(knots)
    paths = paths_of(np.arange(count), motion, np.array([RADIUS]), 0 * knots[:, 0], reach)
    return TeamPaths([paths], margin)


@pytest.mark.parametrize("margin", [0, 0.05])
def test_the_two_sides_hold_their_last_plans_and_share_out_nearly_all_of_the_room(margin):
    generator, checked = np.random.default_rng(0), 0
    for _ in range(100):
        knots = generator.normal(0, 0.1, (2, 2 * STAGES + 1, 2)).cumsum(axis=1)
        knots[1] += generator.normal(0, 1, 2)
        stages = np.stack([knots[:, 2 * k : 2 * k + 3] for k in range(STAGES)], axis=1)
        spare = (
            shapely.distance(*shapely.convex_hull(shapely.multipoints(stages)))
            - 2 * RADIUS
            - margin
        )
        if spare.min() < 0.01:
            continue
        planes = planes_for(team_of(knots, margin=margin), np.arange(2), 2, np.array([0.5]))
        firsts = planes.first_planes[:-1][planes.others >= 0]
        sides = planes.table[firsts[:, None] + np.arange(STAGES)]
        assert np.array_equal(sides[0, :, :3], -sides[1, :, :3])
        assert np.allclose(sides[..., 3].sum(axis=0), 2 * RADIUS + margin, atol=1e-3)
        assert (sides[..., 3].sum(axis=0) > 2 * RADIUS + margin).all()
        rooms = np.vecdot(stages, sides[:, :, None, :2]).min(axis=2) - sides[..., 3]
        assert (0.44 * spare - 1e-3 < rooms).all() and (rooms <= spare / 2).all()
        checked += 1
    assert checked > 50


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_the_index_finds_just_the_pairs_whose_boxes_meet_and_the_nearest_robot(dim):
    places = np.random.default_rng(dim).uniform(0, 8, (60, dim))
    team, offsets = team_of(places[:, None].repeat(3, axis=1), reach=0.5), places[:, None] - places
    meet = (np.abs(offsets).max(axis=2) <= 1 + 2 * RADIUS) & ~np.eye(60, dtype=bool)
    assert set(zip(*team.neighbours(np.arange(60)), strict=True)) == set(
        zip(*meet.nonzero(), strict=True)
    )
    nearest = np.linalg.norm(offsets, axis=2).argsort(axis=1)[:, 1]
    assert all(nearest[robot] in team.around(np.array([robot])) for robot in range(60))
