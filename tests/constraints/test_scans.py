import copy
import pickle

import numpy as np
import pytest
from helpers import promised

from ccmpc_gym import BatchFilter, PredictiveFilter, ScanMap, double_integrator, unicycle
from scripts.trials import scans as rooms
from scripts.trials.scans import BOX, ROBOTS, cast, gaps

ROUND = np.radians(np.arange(360))


def fan(degrees, beams=None):
    return np.radians(np.linspace(-degrees / 2, degrees / 2, beams or degrees + 1))


def outline(centre, radius=0.25):
    corners = centre + radius * np.column_stack([np.cos(ROUND[::15]), np.sin(ROUND[::15])])
    return np.stack([corners, np.roll(corners, 1, axis=0)], axis=1)


def hits_near(scans, place, reach):
    return int((np.linalg.norm(scans.walls().segments[:, 0] - place, axis=1) < reach).sum())


def drive(walls, angles, wish, steps, robot=ROBOTS["unicycle"], ahead=0.0, spoil=None, **settings):
    """With the lidar so far `ahead` of the robot's centre."""
    safety, scans = PredictiveFilter(robot, **{"solver": "daqp"} | settings), ScanMap(6)
    states, statuses = [np.zeros(robot.state_dim)], []
    for _ in range(steps):
        heading = states[-1][2] if robot.state_dim == 3 else 0.0
        lidar = states[-1][:2] + ahead * np.array([np.cos(heading), np.sin(heading)])
        ranges = cast(walls, lidar, heading + angles)
        scans.update([*lidar, heading], spoil(ranges) if spoil else ranges, angles)
        result = safety.step(states[-1], None, wish, constraints=[scans.walls()])
        states.append(robot.step(states[-1], result.input))
        statuses.append(result.status)
    return np.array(states), statuses


@pytest.mark.slow
@pytest.mark.parametrize("robot", ROBOTS)
def test_a_rammed_room_a_door_and_a_noisy_wall(robot):
    setup = rooms.Setup(robot, "1,080 beams, 270 degrees", margin=0.05)
    least_gap, _ = rooms.rammed(setup, seed=[0, 0])
    assert least_gap > 0
    assert rooms.through_a_door(setup, seed=[0, 0])
    assert rooms.at_a_wall(setup, seed=[0, 0]) < 0.02


@pytest.mark.slow
@pytest.mark.parametrize("degrees", [30, 90, 180, 240, 360])
@pytest.mark.parametrize("ahead", [0, 0.18])
def test_any_field_of_view_drives_on_and_stops_at_a_wall(degrees, ahead):
    states, statuses = drive(BOX / 2, fan(degrees), [0.8, 0], 45, ahead=ahead, margin=0.05)
    assert promised(statuses)
    assert states[:, 0].max() > 1.6
    assert gaps(BOX / 2, states[:, :2]).min() > 0.05


@pytest.mark.parametrize("robot", ["single_integrator", "double_integrator"])
@pytest.mark.parametrize("way", [(-1, 0), (-1, 0.3), (-0.05, 0.02)])
def test_a_robot_does_not_back_into_what_is_unseen(robot, way):
    behind = np.array([[(-0.24, -3), (-0.24, 3)]])
    states, statuses = drive(behind, fan(120), way, 80, ROBOTS[robot])
    assert promised(statuses)
    assert states[:, 0].min() > -0.04


@pytest.mark.parametrize("solver", ["clarabel", "ipopt"])
def test_every_solver_and_a_drone_keep_to_a_scan(solver):
    drone = double_integrator(3, 0.1, (-3, 3), radius=0.2)
    states, statuses = drive(BOX / 4, ROUND, [3, 0, 1], 14, drone, solver=solver)
    assert promised(statuses)
    assert 0.7 < states[:, 0].max() < 0.8


def test_what_was_seen_stays_free_and_what_is_hidden_does_not():
    scans, safety = ScanMap(6), PredictiveFilter(ROBOTS["single_integrator"], "one-step", "daqp")
    screen = np.array([[(2, -0.5), (2, 0.5)]])
    for heading in (0, np.pi):
        scans.update((0, 0, heading), cast(screen, np.zeros(2), heading + fan(120)), fan(120))

    def enters(place, way):
        return safety.step(place, None, way, constraints=[scans.walls()]).status == "passed"

    assert enters((1, 0), (1, 0)) and enters((-3, 0), (-1, 0)) and enters((4, 1.4), (0, 1))
    assert not enters((4, 1.27), (0, -1))  # its shadow
    assert not enters((-5.75, 0), (-1, 0))  # the end of the range


def test_invalid_beams_show_no_free_space_and_no_hit():
    generator = np.random.default_rng(0)

    def dropouts(ranges):
        lost = generator.random(len(ranges)) < 0.2
        return np.where(lost, generator.choice([0, np.nan], len(ranges)), ranges).astype(np.float32)

    states, statuses = drive(BOX / 2, fan(270), [0.8, 0], 30, spoil=dropouts)
    assert promised(statuses) and 1.7 < states[:, 0].max() < 1.8
    for invalid in (0, np.nan, -np.inf):
        robot, ranges = ROBOTS["single_integrator"], np.where(np.cos(ROUND) > 0.7, invalid, np.inf)
        states, _ = drive(BOX, ROUND, [1, 0], 3, robot, spoil=lambda _, sent=ranges: sent)
        assert states[:, 0].max() < 0.03 or np.abs(states[:, 1]).max() > 0.1


def test_the_order_and_the_turn_of_the_angles_change_nothing():
    angles, maps = fan(270), []
    ranges = cast(BOX, np.ones(2), 0.4 + angles)
    for order, turns in ((slice(None), 0), (slice(None, None, -1), 0), (np.argsort(angles % 3), 1)):
        maps.append(ScanMap(8))
        maps[-1].update(
            (1, 1, 0.4), ranges[order], angles[order] + 2 * np.pi * turns * (angles[order] < 0)
        )
    for other in maps[1:]:
        np.testing.assert_allclose(other.walls().segments, maps[0].walls().segments, atol=1e-9)


@pytest.mark.parametrize("speed", [0, 0.5])
@pytest.mark.parametrize("way", [(0, 1.2), (1.2, 0.1), (-0.4, 1)])
def test_a_person_who_has_walked_on_is_forgotten(speed, way):
    scans, generator = ScanMap(8), np.random.default_rng(1)
    for step in range(60):
        person, lidar = (
            [1.5, 0] + 0.1 * max(step - 20, 0) * np.array(way),
            np.array([0.1 * speed * step - 2, -0.2]),
        )
        ranges = cast(np.vstack([1.9 * BOX, outline(person)]), lidar, ROUND)
        scans.update([*lidar, 0], ranges + generator.normal(0, 0.01, 360), ROUND)
        assert step != 19 or hits_near(scans, (1.5, 0), 0.3) > 5
    assert hits_near(scans, (1.5, 0), 1.5) == 0


def test_a_face_that_has_gone_is_cleared_from_another_place_in_front_of_it():
    scans, lidar = ScanMap(8), np.array([0.0, 0.6])
    scans.update(
        (0, 0, 0), cast(np.vstack([[[(2, -0.3), (2, 0.3)]], BOX]), 0 * lidar, ROUND), ROUND
    )
    assert hits_near(scans, (2, 0), 0.4) > 5
    scans.update([*lidar, 0], cast(BOX, lidar, ROUND), ROUND)
    assert hits_near(scans, (2, 0), 0.4) == 0


@pytest.mark.parametrize("offset", [0.0, 0.002, 0.01, 0.03])
def test_beams_that_graze_a_thin_wall_do_not_clear_it(offset):
    scans, wall, generator = ScanMap(8), np.array([[(1, 0), (2, 0)]]), np.random.default_rng(2)
    for y in [*np.linspace(0.8, offset, 20), *[offset] * 100]:
        ranges = cast(wall, np.array([0, y]), ROUND + 0.008) + generator.normal(0, 0.01, 360)
        scans.update((0, y, 0.008), ranges, ROUND)
    assert scans.walls().segments[..., 0].min() < 1.02


@pytest.mark.parametrize("distance", [2, 3, 4, 5])
@pytest.mark.parametrize("turn", [0.3, 1.9, 4.4])
def test_the_end_of_a_wall_stays_while_the_lidar_comes_round_to_its_edge(distance, turn):
    way, scans, shortfalls = np.array([np.cos(turn), np.sin(turn)]), ScanMap(8), []
    for bearing in turn + np.arange(1, 0, -0.05 / distance):
        lidar = distance * np.array([np.cos(bearing), np.sin(bearing)])
        scans.update([*lidar, 0], cast(np.array([[(0, 0), -1.5 * way]]), lidar, ROUND), ROUND)
        shortfalls.append(np.linalg.norm(scans.walls().segments, axis=2).min())
    assert shortfalls[-1] < min(shortfalls) + 0.01


@pytest.mark.parametrize("robot", ROBOTS)
@pytest.mark.parametrize("degrees", [1.7, -2.6, 3.9])
def test_the_end_of_a_thin_wall_that_lies_between_two_beams_is_not_hit(robot, degrees):
    way = np.array([np.cos(np.radians(degrees)), np.sin(np.radians(degrees))])
    walls, goals = np.array([[(2, 0), (2, 0) + 2 * way]]), np.tile([2.0, 0.0], (35, 1))
    angles = ROUND + np.sign(degrees) * np.radians(0.95)  # one beam just misses that end
    steps = rooms.drive(ROBOTS[robot], walls, goals, angles, 0.01, 0, np.random.default_rng(0))
    assert 0 < gaps(walls, np.concatenate([step.path for step in steps])).min() < 0.4


@pytest.mark.parametrize("degrees", [-7, -4, 5, 8])
@pytest.mark.parametrize("length", [0.12, 0.2])
def test_a_thin_stub_is_remembered_though_the_wall_behind_it_faces_the_lidar(degrees, length):
    way = np.array([np.cos(np.radians(degrees)), np.sin(np.radians(degrees))])
    walls = np.array([[(0, 0), way], length * way + [(0, -1), (0, 1)]])
    scans, shortfalls = ScanMap(8), []
    for step, x in enumerate(np.arange(-1.5, -0.3, 0.05)):
        ranges = cast(walls, np.array([x, 0]), ROUND + 0.1 * step)
        scans.update((x, 0, 0.1 * step), ranges, ROUND)
        shortfalls.append(np.linalg.norm(scans.walls().segments, axis=2).min())
    assert np.diff(shortfalls).max() < 0.01


def test_a_robot_passes_close_between_two_thin_poles():
    poles = np.concatenate([outline((1.5, side * 0.3), 0.015) for side in (-1, 1)])
    states, statuses = drive(np.concatenate([poles, BOX]), ROUND, [0.8, 0], 35)
    assert promised(statuses)
    assert states[-1, 0] == pytest.approx(2.8, abs=0.05)


def test_a_long_drive_keeps_what_is_near_and_no_more():
    scans, sizes, ranges = ScanMap(4), [], 1 / np.abs(np.sin(fan(180)) + 1e-9)
    for metres in np.arange(0, 300, 0.5):
        scans.update((5e6 + metres, -3e5, 0), ranges, fan(180))
        sizes.append(len(pickle.dumps(scans)))
    x = scans.walls().segments[..., 0] - 5e6 - 299.5
    assert -9 < x.min() < -4 and max(sizes[300:]) <= 1.01 * max(sizes[:300])
    safety = PredictiveFilter(ROBOTS["unicycle"], solver="daqp", constraints=[scans.walls()])
    assert safety.step([5e6 + 297, -3e5, 0], None, [-0.5, 0]).status == "passed"


def test_walls_stay_as_they_were_and_each_robot_of_a_batch_has_its_own():
    scans, each = ScanMap(6), []
    for size in (0.07, 1):
        scans.reset()
        scans.update((0, 0, 0), cast(size * BOX, np.zeros(2), ROUND), ROUND)
        each.append([pickle.loads(pickle.dumps(copy.deepcopy(scans).walls())), scans.walls()])
    batch = BatchFilter(ROBOTS["single_integrator"], 2, solver="daqp")
    result = batch.step(np.zeros((2, 2)), None, [[1, 0]] * 2, constraints=each)
    assert result.status.tolist() == ["corrected", "passed"]
    assert batch.explain().cause.tolist() == ["wall", None]


def test_an_explanation_tells_a_hit_from_unseen_space():
    scans, screen = ScanMap(6), np.array([[(0.9, -3), (0.9, 3)]])
    scans.update((0, 0, 0), cast(screen, np.zeros(2), fan(200)), fan(200))
    safety = PredictiveFilter(
        ROBOTS["double_integrator"], solver="daqp", constraints=[scans.walls()]
    )
    safety.step([0, 0, 1.5, 0], None, [3, 0])
    why = safety.explain()
    assert why.cause == "wall" and why.risk == 0 and why.clearance > 0
    assert scans.walls().segments[why.index, 0] == pytest.approx([0.9, 0], abs=0.06)
    safety.reset()
    safety.step([0, 0, -2, 0], None, [0, 0])
    why = safety.explain()
    assert (why.cause, why.index, why.risk) == ("wall", None, 1)
    assert 0.3 < why.clearance < 0.71  # from the screen, and not from the unseen space


def test_returns_from_the_robots_own_mast_are_left_out_with_min_range():
    ranges, rover = (
        np.where(np.abs(ROUND - 3) < 0.03, 0.08, np.inf),
        unicycle(0.1, (-1, 1), radius=0.2),
    )
    for scans, status in ((ScanMap(6, min_range=0.1), "passed"), (ScanMap(6), "relaxed")):
        scans.update((0, 0, 0), ranges, ROUND)
        safety = PredictiveFilter(rover, solver="daqp", constraints=[scans.walls()])
        with pytest.warns(match="min_range") if status == "relaxed" else np.errstate():
            assert safety.step([0, 0, 0], None, [0.5, 0]).status == status


@pytest.mark.parametrize(
    ("scan", "named"),
    [
        (((0, 0), ROUND, ROUND), "x, y, heading"),
        (((0, np.nan, 0), ROUND, ROUND), "finite"),
        (((1e30, 0, 0), ROUND, ROUND), "pose"),
        (((0, 0, 0), ROUND[1:], ROUND), "one entry for each"),
        (((0, 0, 0), [], []), "one entry for each"),
        (((0, 0, 0), np.ones(200_000), np.zeros(200_000)), "100,000"),
        (((0, 0, 0), ROUND, np.arange(360)), "radians"),
        (((0, 0, 0), [1, 1], [0, np.nan]), "angles must be finite"),
        (((0, 0, 0), ["1", "2"], [0, 0.1]), "real numbers"),
    ],
)
def test_a_bad_scan_is_refused_and_changes_nothing(scan, named):
    scans = ScanMap(6)
    scans.update((0, 0, 0), 1 + ROUND / 9, ROUND)
    before = pickle.dumps(scans)
    with pytest.raises(ValueError, match=named):
        scans.update(*scan)
    assert pickle.dumps(scans) == before


@pytest.mark.parametrize(
    ("build", "named"),
    [
        (lambda: ScanMap(np.inf), "max_range"),
        (lambda: ScanMap(5, min_range=6), "min_range"),
        (lambda: ScanMap(100, cell=0.001), "cell"),
        (lambda: ScanMap(5).walls(), "no scan yet"),
    ],
)
def test_bad_settings_are_refused(build, named):
    with pytest.raises(ValueError, match=named):
        build()
