import copy
import pickle

import numpy as np
import pytest
from helpers import PLANAR, cruise, drive, promised
from scipy.optimize import lsq_linear

from ccmpc_gym import Forecast, PredictiveFilter, Walls, double_integrator, unicycle
from ccmpc_gym.constraints.walls import condition, geometry, index
from ccmpc_gym.planning.solvers import SOLVERS

PUCK = double_integrator(2, 0.1, (-4, 4), radius=0.25)
DRONE = double_integrator(3, 0.1, (-4, 4), radius=0.25)


def guarded(robot, *walls, solver="daqp", **settings):
    return PredictiveFilter(robot, solver=solver, constraints=walls, **settings)


@pytest.mark.parametrize("dim", [2, 3])
def test_the_distance_between_segments_is_that_of_a_least_squares_solver(dim):
    generator = np.random.default_rng(0)
    for trial in range(300):
        step, wall = generator.normal(size=(2, 2, dim))
        wall[1] = [wall[1], wall[0], wall[0] + 2 * (step[1] - step[0])][trial % 3]
        spans = np.column_stack([step[1] - step[0], wall[0] - wall[1]])
        expected = np.linalg.norm(lsq_linear(spans, wall[0] - step[0], (0, 1), "bvls").fun)
        start, end, *ends = (geometry.point(np.vstack([step, wall]), k, dim) for k in range(4))
        found = geometry.distance(geometry.Segment(*ends), start, end).gap
        assert found == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_wall_with_no_thickness_is_slid_along_and_never_jumped(solver):
    safety = guarded(PLANAR, Walls([[(9, -40), (9, 40)]]), solver=solver)
    states, statuses = drive(safety, np.zeros(4), cruise(7, 1), 45)
    assert promised(statuses)
    assert 8.9 < states[:, 0].max() < 9
    assert states[-1, 1] > 3


def test_a_plan_too_short_to_stop_in_still_ends_with_room_to():
    robot = double_integrator(2, 0.01, (-4, 4), radius=0.1)
    safety = guarded(robot, Walls.from_polygon([(-1, -2), (6, -2), (6, 2), (-1, 2)]), horizon=5)
    states, statuses = drive(safety, np.zeros(4), lambda _: [4, 1], 400)
    assert promised(statuses)
    assert states[:, 2].max() > 3
    assert (states[:, :2] < [5.9, 1.9]).all()


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_corridor_barely_wider_than_the_robot_stays_open(solver):
    sides = Walls([[(1, 0.32), (9, 0.32)], [(1, -0.32), (9, -0.32)]], radius=0.05)
    states, statuses = drive(guarded(PUCK, sides, solver=solver), np.zeros(4), cruise(3, 0), 40)
    assert (set(statuses), states[-1, 0] > 9) == ({"passed"}, True)
    states, statuses = drive(guarded(PUCK, sides, solver=solver), [2, 0, 0, 0], cruise(2, 1), 25)
    assert promised(statuses)
    assert (np.abs(states[:, 1]).max() < 0.02, states[-1, 0] > 5.5) == (True, True)


@pytest.mark.slow
@pytest.mark.parametrize("solver", SOLVERS)
def test_a_unicycle_stays_in_its_room(solver):
    robot = unicycle(0.2, ([0, -2], [2, 2]), radius=0.25)
    room = Walls.from_polygon([(-2, -2), (2, -2), (2, 2), (-2, 2)])
    states, statuses = drive(guarded(robot, room, solver=solver), [0, 0, 0.3], lambda _: [2, 0], 20)
    assert promised(statuses)
    assert 1.7 < np.abs(states[:, :2]).max() < 1.75


@pytest.mark.slow
@pytest.mark.parametrize("solver", SOLVERS)
def test_planar_walls_stand_upright_and_a_rod_can_be_flown_over(solver):
    start = [0, 0, 7, 0, 0, 0]
    for segment, gets_past in (([(2, -5), (2, 5)], False), ([(2, -5, 6.9), (2, 5, 6.9)], True)):
        states, statuses = drive(
            guarded(DRONE, Walls([segment]), solver=solver), start, cruise(2, 0, 0), 30
        )
        assert promised(statuses)
        assert (states[-1, 0] > 1.75) == gets_past
        assert np.hypot(states[:, 0] - 2, states[:, 2] - 6.9).min() > 0.25


def test_a_scan_holds_for_its_own_step_alone():
    angles = np.linspace(0, 2 * np.pi, 720)
    scan = Walls.from_points(2 * np.column_stack([np.cos(angles), np.sin(angles)]))
    safety, state = guarded(PUCK), np.zeros(4)
    for _ in range(40):
        result = safety.step(state, None, [4, 1], constraints=[scan])
        state = PUCK.step(state, result.input)
        assert promised([result.status])
    assert 1.7 < np.hypot(*state[:2]) < 1.7501
    assert safety.step(state, None, [4, 1]).status == "passed"


def test_a_grid_has_x_along_its_columns_and_joins_its_edges():
    walls = Walls.from_grid([[0, 1, 1, 1], [0, 0, 0, 0]], cell=0.5, origin=(10, 20))
    assert sorted(walls.segments.reshape(-1, 4).tolist()) == [
        [10.5, 20, 10.5, 20.5], [10.5, 20, 12, 20], [10.5, 20.5, 12, 20.5], [12, 20, 12, 20.5],
    ]  # fmt: skip


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(7, 9), (4, 5, 6)])
def test_a_random_grid_forbids_its_cells_and_no_more(shape):
    generator, dim = np.random.default_rng(1), len(shape)
    occupied = generator.random(shape) < 0.3
    robot = double_integrator(dim, 0.1, (-4, 4), radius=0.1)
    safety = guarded(robot, Walls.from_grid(occupied, 0.5, np.full(dim, -1.0)))
    middles, verdicts = (np.argwhere(occupied)[:, ::-1] + 0.5) * 0.5 - 1, set()
    for point in generator.uniform(-1.3, 2.5, (300, dim)):
        gap = np.linalg.norm((np.abs(point - middles) - 0.25).clip(min=0), axis=1).min()
        if not 0.09 < gap < 0.11 + 0.5 / 8 * (dim == 3):
            safety.reset()
            status = safety.step(np.append(point, 0 * point), None, 0 * point).status
            assert (status == "passed") == (gap > 0.1)
            verdicts.add(status)
    assert verdicts == {"passed", "relaxed"}


@pytest.mark.parametrize("start", [-0.1, 0, 0.1, 0.9])
def test_a_robot_in_a_solid_block_is_led_out_by_the_nearest_side(start):
    safety = guarded(PUCK, Walls.from_grid(np.ones((9, 9)), 1, (0, -4.5)))
    states, statuses = drive(safety, [start, 0, 0, 0], cruise(1, 0), 30)
    assert (statuses[0], statuses[-1], states[-1, 0] < -0.25) == ("relaxed", "corrected", True)


def test_a_wide_margin_does_not_push_the_robot_into_a_wall():
    spread = (0.3 * np.arange(16.0))[None, :, None, None] ** 2 * np.eye(2)
    vague = Forecast(np.zeros((1, 16, 2)), spread, radii=0.1)
    room = Walls.from_polygon([(-1.5, -1.5), (1.5, -1.5), (1.5, 1.5), (-1.5, 1.5)])
    states, statuses = drive(guarded(PUCK, room), [0.8, 0.4, 0, 0], cruise(0, 0), 30, vague)
    assert set(statuses) == {"relaxed"}
    assert np.abs(states[:, :2]).max() < 1.25


def scattered(count, half_side, length=0.5):
    generator = np.random.default_rng(2)
    middles = generator.uniform(-half_side, half_side, (count, 1, 2))
    return middles + generator.normal(0, length, (count, 1, 2)) * [[-1], [1]]


@pytest.mark.slow
def test_the_index_finds_every_segment_in_a_box_however_long():
    segments = np.concatenate([scattered(3000, 50), scattered(5, 50, length=500)])
    tree, along = index.SegmentIndex(segments), np.linspace(0, 1, 2000)[:, None, None]
    points = segments[:, 0] + along * (segments[:, 1] - segments[:, 0])
    for centre in points[1000, -8:]:
        inside = (np.abs(points - centre) < 2).all(axis=2).any(axis=0)
        found = tree.within(centre + np.array([[-2], [2]]))
        assert {one.tobytes() for one in segments[inside]} <= {one.tobytes() for one in found}
        assert len(found) < 40


def test_far_walls_are_never_looked_at_and_change_nothing():
    near = scattered(60, 6)
    near = near[np.abs(near).max(axis=2).min(axis=1) > 1.5]
    many = Walls(np.concatenate([near, scattered(150_000, 300) + 400]))
    runs = []
    for walls in (Walls(near), many, pickle.loads(pickle.dumps(many))):
        safety = guarded(PUCK, walls)
        runs.append(drive(safety, np.zeros(4), cruise(2, 1), 40))
        assert len(
            safety.core.level_of(0).builder.bind(safety.constraints)[0]._fetched.get(0, [(), ()])[1]
        ) <= len(near)
    assert "corrected" in runs[0][1]
    assert runs[0][0].tolist() == runs[1][0].tolist() == runs[2][0].tolist()


def test_walls_cannot_be_changed_and_keep_no_link_to_their_source():
    source = np.array([[(1.0, -1), (1, 1)]])
    walls = Walls(source)
    source += 5
    for one in (walls, copy.deepcopy(walls), pickle.loads(pickle.dumps(walls))):
        assert one.segments[0, 0].tolist() == [1, -1]
        with pytest.raises(ValueError, match="read-only"):
            one.segments[0] = 0
        with pytest.raises(AttributeError, match="radius"):
            one.radius = 1


@pytest.mark.parametrize(
    "walls", [Walls([]), Walls.from_points(np.empty((0, 2))), Walls.from_grid([[0]], 1)]
)
def test_no_walls_forbid_nothing(walls):
    assert guarded(PUCK, walls).step(np.zeros(4), None, [4, 4]).status == "passed"


@pytest.mark.parametrize(
    ("build", "named"),
    [
        (lambda: Walls([(0, 0), (1, 1)]), r"shape \(count, 2, 2 or 3\)"),
        (lambda: Walls([[(0, 0), (1, 1)], [(0, 0)]]), "regular array"),
        (lambda: Walls([[(0, 0), (1, 1)], [(0, 0), (np.nan, 1)]]), "row 1"),
        (lambda: Walls([[(0, 0), (1, 1)]], radius=-1), "radius"),
        (lambda: Walls.from_points([(0, np.inf)]), "beams that hit nothing"),
        (lambda: Walls.from_points(np.zeros((2, 360))), "points must have shape"),
        (lambda: Walls.from_polygon([(0, 0), (1, 1), (0, 0)]), "3 or more"),
        (lambda: Walls.from_grid([[0, 100, -1]], 1), "which values are walls"),
        (lambda: Walls.from_grid([[1, "r"]], 1), "which values are walls"),
        (lambda: Walls.from_grid([1, 0], 1), "rows, columns"),
        (lambda: Walls.from_grid([[1]], 0), "cell"),
        (lambda: Walls.from_grid([[1]], 1, (0, 0, 0)), "origin"),
        (lambda: guarded(PUCK, Walls.from_points([(1, 2, 3)])), "in 3D"),
        (lambda: guarded(PUCK, [[(0, 0), (1, 1)]]), "list of Walls and Barrier"),
    ],
)
def test_bad_geometry_is_refused_with_the_cause(build, named):
    with pytest.raises(ValueError, match=named):
        build()


def test_too_many_segments_are_refused_and_points_with_no_size_are_warned_of(monkeypatch):
    monkeypatch.setattr(condition, "MAX_SEGMENTS", 2)
    with pytest.raises(ValueError, match="at most 2 points"):
        Walls.from_points(np.ones((3, 2)))
    with pytest.warns(UserWarning, match="slips past"):
        PredictiveFilter(PLANAR, constraints=[Walls.from_points([(1, 1)])], margin=0)
