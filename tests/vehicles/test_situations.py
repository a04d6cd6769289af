"""What local planners meet on real vehicles."""

import casadi as ca
import numpy as np
import pytest
from helpers import drive, promised

from ccmpc_gym import (
    Barrier,
    Forecast,
    NonlinearDynamics,
    PredictiveFilter,
    Tracker,
    Walls,
    bicycle,
    double_integrator,
    single_integrator,
    unicycle,
)  # fmt: skip
from scripts.trials import vehicles

X = ca.SX.sym("x", 3)


def toward(state, goal):
    return np.clip(2 * np.angle(complex(*(goal - state[:2])) * np.exp(-1j * state[2])), -2, 2)


def glider():
    turn = ca.SX.sym("u")
    rate = [12 * ca.cos(X[2]), 12 * ca.sin(X[2]), turn]
    return NonlinearDynamics(X, turn, rate, 0.2, [0, 1], (-0.4, 0.4), radius=1)


AT_SPEED = [-999, -999, -999, 9], [999, 999, 999, 14]
CANNOT_STOP = {
    "aeroplane": (lambda: unicycle(0.2, ([10, -0.4], [14, 0.4]), radius=1), [], [14, 0]),
    "glider": (glider, [], [0]),
    "bus": (
        lambda: bicycle(0.2, ([-2, -0.1], [2, 0.1]), radius=1, state_bounds=AT_SPEED),
        [12], [1, 0],
    ),
}  # fmt: skip


@pytest.mark.slow
@pytest.mark.parametrize("name", CANNOT_STOP)
@pytest.mark.parametrize("heading", [0, np.pi / 4])
def test_a_vehicle_that_cannot_stop_turns_before_a_fence_and_a_corner(name, heading):
    build, speed, action = CANNOT_STOP[name]
    fence = Walls.from_polygon(200 * np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)]))
    safety = PredictiveFilter(build(), solver="daqp", constraints=[fence])
    states, statuses = drive(safety, [0, 0, heading, *speed], lambda _: action, 180)
    assert 190 < np.abs(states[:, :2]).max() < 199
    assert np.mean([promised([status]) for status in statuses]) > 0.75


@pytest.mark.slow
@pytest.mark.parametrize("seed", [(7001, 21), (1, 17), (1, 29)], ids=str)
def test_a_fast_aeroplane_that_skims_along_a_fence_stays_inside(seed):
    """Its plans last 25 s or more, so their later stages are over 60 m long."""
    assert not vehicles.aeroplane(np.random.default_rng(seed), vehicles.Tally()).failed


def test_a_fixed_horizon_that_is_too_short_to_turn_in_is_warned_of():
    with pytest.warns(UserWarning, match="cannot stop and needs about 59 steps"):
        PredictiveFilter(glider(), "paper")


@pytest.mark.slow
@pytest.mark.parametrize("preset", ["robust", "paper"])
@pytest.mark.parametrize(
    "robot",
    [
        unicycle(0.1, ([-0.3, -2], [0.6, 2]), radius=0.25),
        double_integrator(2, 0.1, (-3, 3), radius=0.25),
        bicycle(0.1, ([-2, -0.6], [2, 0.6]), wheelbase=0.4, radius=0.25),
    ],
)
@pytest.mark.parametrize("false", ["point", "detection"])
@pytest.mark.parametrize("real", ["wall", "barrier", "obstacle"])
def test_nothing_clear_is_entered_to_leave_a_false_reading(preset, robot, false, real):
    x, state = ca.SX.sym("x", robot.state_dim), np.zeros(robot.state_dim)
    walls, posts = (
        [[(0.7, -9), (0.7, 9)]] * (real == "wall"),
        [(20.7, 0, 20)] * (real == "obstacle"),
    )
    fence = [Barrier(x, 0.45 - x[0])] * (real == "barrier")
    safety = PredictiveFilter(robot, preset, "daqp", constraints=fence)
    with pytest.warns(UserWarning, match="inside the robot's body") as caught:
        for _ in range(25):
            mast = state[:2] - [0.05, 0]
            things = np.array([*posts, *[(*mast, 0.1)] * (false == "detection")]).reshape(-1, 3)
            forecast = Forecast(things[:, None, :2].repeat(16, axis=1), radii=things[:, 2])
            seen = Walls(
                walls + [[mast, mast]] * (false == "point")
            )  # the true and the false in one
            result = safety.step(state, forecast, [0, 0], constraints=[seen])
            state = robot.step(state, result.input)
            assert result.status == "relaxed"
            assert np.hypot(state[0] - 20.7, state[1]) > 20.25 if posts else state[0] < 0.45
    assert len(caught) == 1


def test_a_robot_that_has_touched_a_wall_goes_no_deeper_to_leave_a_false_point():
    robot, state = single_integrator(2, 0.1, (-1, 1), radius=0.25), np.zeros(2)
    safety = PredictiveFilter(robot, solver="daqp")
    with pytest.warns(UserWarning, match="inside"):
        for _ in range(20):
            seen = Walls([[(0.24, -9), (0.24, 9)], [state - [0.02, 0]] * 2])
            state = robot.step(state, safety.step(state, None, [0, 0], constraints=[seen]).input)
            assert state[0] < 1e-4


def past_a_tracked_obstacle(scale, speed, noise, walks):
    robot = unicycle(0.1, ([-0.4 * speed * scale, -2], [speed * scale, 2]), radius=0.2 * scale)
    tracker, generator = Tracker(0.1, 0.35 * scale), np.random.default_rng(0)
    safety, goal = PredictiveFilter(robot, solver="daqp"), scale * np.array([20, 0])

    def forecast(step):
        tracker.update([scale * generator.normal([2.2, 0.04 + walks * (0.06 * step - 1.4)], noise)])
        return tracker.forecast(safety.steps_ahead)

    steps = round(60 / speed)
    states, statuses = drive(
        safety, np.zeros(3), lambda at: [speed * scale, toward(at, goal)], steps, forecast
    )
    return states[:, :2] / scale, np.array(statuses)


@pytest.mark.slow
@pytest.mark.parametrize("scene", [(1, 0, False), (0.25, 0, False), (1, 0.02, False), (1, 0, True)])
def test_a_scaled_scene_gives_about_the_same_path_and_statuses(scene):
    path, statuses = past_a_tracked_obstacle(1, *scene)
    assert path[-1, 0] > 4 and np.isin(statuses, ["passed", "corrected"]).mean() > 0.5
    for scale in (0.05, 40):
        own_path, own_statuses = past_a_tracked_obstacle(scale, *scene)
        assert np.abs(own_path - path).max() < 0.3
        assert (own_statuses == statuses).mean() > 0.8


@pytest.mark.slow
@pytest.mark.parametrize("preset", ["robust", "paper"])
@pytest.mark.parametrize("kind", ["wall", "barrier", "bound"])
@pytest.mark.parametrize(("degrees", "gap"), [(-35, 1e-3), (-90, 1e-5), (-145, 1e-4)])
def test_a_rover_with_no_reverse_turns_off_what_its_nose_is_at(preset, kind, degrees, gap):
    bounds = ([-99, -0.4, -np.inf], [99, 9, np.inf]) if kind == "bound" else None
    rover = unicycle(0.1, ([0, -2], [0.7, 2]), radius=0.25, state_bounds=bounds)
    thing = {"wall": Walls([[(-9, -0.65), (9, -0.65)]]), "barrier": Barrier(X, X[1] + 0.4)}.get(
        kind
    )
    safety = PredictiveFilter(rover, preset, "daqp", constraints=thing, keep_bounds=True)
    start = [0, gap - 0.4, np.radians(degrees)]
    states, _ = drive(safety, start, lambda at: [0.7, toward(at, np.array([-6, 0.2]))], 60)
    assert states[-1, 0] < -2 and states[:, 1].min() >= -0.4


def down_a_corridor(told, sides=(-0.55, 0.55), turn=0.0, person=(-0.3, 0), **settings):
    """Its states in the corridor's own frame, and the statuses."""
    axes = np.array([(np.cos(turn), np.sin(turn)), (-np.sin(turn), np.cos(turn))])
    walls = Walls(np.array([[(-9, y), (99, y)] for y in sides]) @ axes)
    rover = unicycle(0.1, ([-0.5, -2], [1, 2]), radius=0.3)
    safety = PredictiveFilter(rover, solver="daqp", constraints=[walls], **settings)
    state, sent, states, statuses = np.append(0.08 * axes[1], turn), None, [], []
    for step in range(110):
        states.append([*axes @ state[:2], state[2] - turn])
        wish = [1, np.clip(0.05 - states[-1][1] - 2 * states[-1][2], -2, 2)]
        result = safety.step(state, None, wish, applied=sent if told else None)
        sent = person if person and 15 <= step < 35 else result.input
        state = rover.step(state, sent)
        statuses.append(result.status)
    return np.array(states), statuses


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the model misses")
@pytest.mark.parametrize(
    "scene", [{}, {"turn": 0.8}, {"sides": (0.5,)}, {"margin": 0.1}, {"preset": "smooth"}], ids=str
)
def test_after_a_person_took_over_it_carries_on_or_at_worst_slows_down(scene):
    (told, statuses), (untold, _) = (down_a_corridor(one, **scene) for one in (True, False))
    assert promised(statuses) and told[-1, 0] > 8
    assert np.abs(untold[:, 2]).max() < np.radians(10) and untold[-1, 0] > 5


def test_where_the_margin_cannot_be_had_it_slows_down_and_says_so():
    states, statuses = down_a_corridor(True, person=None, margin=0.3)
    assert set(statuses) == {"relaxed"} and 3 < states[-1, 0] < 9
    assert np.abs(states[:, 2]).max() < np.radians(10)
