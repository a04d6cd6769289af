"""The filter with a whole body: vehicles with an outline, and arms."""

import pickle

import casadi
import numpy as np
import pytest
import shapely
from shapes import CART, FORKLIFT, crane, mjcf, outlines, posed, standing, two_links

import ccmpc_gym as cg
from ccmpc_gym.filtering.presets import PRESETS
from ccmpc_gym.planning.solvers import SOLVERS

LIMITS, PROMISED = ([-0.3, -1], [0.6, 1]), ("passed", "corrected")
DOOR = [[(3, 0.3), (3, 9)], [(3, -0.3), (3, -9)]]
HOME = np.array([-1.5, -0.3, 0.1, 0, 0])


@pytest.fixture(scope="module")
def cart():
    return cg.unicycle(0.1, LIMITS, footprint=CART)


def drive(safety, state, policy, steps, forecast=None, move=None):
    """The states, and the statuses."""
    states, statuses = [np.array(state, float)], []
    for step in range(steps):
        result = safety.step(
            states[-1],
            forecast(step) if callable(forecast) else forecast,
            policy(states[-1]) if callable(policy) else policy,
        )
        states.append((move or safety.dynamics.step)(states[-1], result.input))
        statuses.append(result.status)
    return np.array(states), statuses


def least_gap(states, thing, vertices=CART):
    return shapely.distance(outlines(vertices, states), thing).min()


@pytest.mark.parametrize(("preset", "gain"), [("robust", 0.3), ("smooth", 0)])
def test_a_long_cart_passes_a_door_that_its_circle_would_not(cart, preset, gain):
    safety = cg.PredictiveFilter(cart, preset, "daqp", constraints=cg.Walls(DOOR))
    states, statuses = drive(safety, [0.5, -0.15, 0], lambda x: [0.6, -gain * x[1] - x[2]], 60)
    assert states[-1, 0] > 3.3 and set(statuses) <= set(PROMISED)
    assert least_gap(states, shapely.MultiLineString(DOOR)) > 0


def test_a_forklift_takes_a_pole_between_its_forks():
    robot, pole = cg.unicycle(0.1, LIMITS, footprint=FORKLIFT), (2, 0)
    safety = cg.PredictiveFilter(
        robot, "distance", "daqp", constraints=cg.Walls.from_points([pole], 0.02)
    )
    states, _ = drive(safety, [0, 0, 0], [0.6, 0], 30)
    assert states[-1, 0] > 1.2 and least_gap(states, shapely.Point(pole), FORKLIFT) > 0.02


def test_a_nose_swings_up_to_a_thin_pole_and_not_through_it():
    robot = cg.unicycle(0.5, ([0, -3], [0.01, 3]), footprint=CART)
    safety = cg.PredictiveFilter(
        robot, solver="daqp", constraints=cg.Walls.from_points([(0.65, 0.65)])
    )
    assert 0.45 < drive(safety, [0, 0, 0], [0, 3], 5)[0][-1, 2] < 0.57


CASES = [
    *((preset, "daqp") for preset in PRESETS),
    *(("robust", one) for one in SOLVERS if one != "daqp"),
]


@pytest.mark.filterwarnings("ignore:horizon=")
@pytest.mark.parametrize(("preset", "solver"), CASES)
def test_every_preset_and_solver_stops_a_link_that_would_hit(preset, solver):
    robot = cg.single_integrator(2, 0.1, (-1.5, 1.5), body=two_links())
    settings = {"horizon": 4} if solver == "ipopt" else {}
    safety, ball = cg.PredictiveFilter(robot, preset, solver, **settings), (0, 0.5)
    states, statuses = drive(safety, [0.5, 0], [1.5, 0], 10, standing(ball))
    assert np.linalg.norm(robot.body.centres_at(states) - ball, axis=2).min() > 0.19
    assert states[-1, 0] > 0.9 and statuses[-1] == "corrected"


@pytest.mark.slow
def test_a_batch_of_arms_does_what_each_would_alone():
    balls = [standing((0.3, -0.5, 0.7)), None, standing((9, 9, 9), (0, 0, 0.1), (-0.4, -0.4, 0.7))]
    actions = np.array([[1.5, 0, 0, 0, 0], [0, 1.5, 0.4, 1.5, 0], [-1.5, 0, 0, 1, 0]])
    batch, states = cg.BatchFilter(crane(), 3, solver="daqp"), np.tile(HOME, (3, 1))
    for _ in range(20):
        states = states + 0.05 * batch.step(states, balls, actions).input
    for state, ball, action in zip(states, balls, actions, strict=True):
        alone, statuses = drive(cg.PredictiveFilter(crane(), solver="daqp"), HOME, action, 20, ball)
        np.testing.assert_allclose(state, alone[-1], atol=1e-6)
        assert set(statuses) != {"passed"}


def test_the_margin_and_the_explanation_are_the_noses(cart):
    wall = [(2, -9), (2, 9)]
    safety = cg.PredictiveFilter(
        cart, solver="daqp", constraints=cg.Walls([wall]), margin=0.3, other_sides=False
    )
    states, _ = drive(safety, [0, 0, 0], [0.6, 0], 13)
    why, gap = safety.explain(), least_gap(states, shapely.LineString(wall))
    assert 0.3 < gap < 0.4 and (why.cause, why.index) == ("wall", 0)
    assert 0.29 < why.clearance <= gap


def test_the_models_error_is_the_noses_too(cart):
    errors = []
    for robot in cg.unicycle(0.1, LIMITS, radius=0.2), cart:
        safety = cg.PredictiveFilter(robot, solver="daqp")
        drive(safety, [0, 0, 0], [0, 1], 10, move=lambda x, u: cart.step(x, 0.9 * u))
        errors.append(safety.model_error)
    assert errors == pytest.approx([0, 0.06], abs=0.005)


def test_room_to_stop_covers_a_body_that_goes_on_turning(cart):
    x, u = casadi.SX.sym("x", 4), casadi.SX.sym("u", 2)
    ahead = casadi.vertcat(casadi.cos(x[2]), casadi.sin(x[2]))
    body = cg.Body(x, [x[:2] + share * ahead for share in (0, 0.5, 1)], 0.2)
    robot = cg.NonlinearDynamics(
        x, u, [u[0] * ahead, x[3], u[1]], 0.1, (0, 1), ([0, -0.5], [0.01, 0.5]), body=body
    )
    safety = cg.PredictiveFilter(
        robot, "paper", "daqp", constraints=cg.Walls([[(-0.5, 0), (-3, 0)]]), horizon=3
    )
    states, statuses = drive(safety, np.zeros(4), [0, 0.5], 70)
    assert states[:, 3].max() > 0.8 and 2.5 < states[:, 2].max() < np.pi - 0.2
    assert set(statuses) <= set(PROMISED)


@pytest.mark.slow
def test_a_cart_turns_no_further_than_its_lidar_has_room_for(cart):
    scans, angles, state = (
        cg.ScanMap(8),
        np.linspace(-np.pi, np.pi, 360, endpoint=False),
        np.zeros(3),
    )
    safety = cg.PredictiveFilter(cart, solver="daqp")
    for _ in range(25):
        up = np.sin(state[2] + angles)
        scans.update(state, np.where(up > 0.1, (0.7 - state[1]) / up.clip(0.1), np.inf), angles)
        state = cart.step(state, safety.step(state, None, [0, 1], constraints=scans.walls()).input)
        assert least_gap(state, shapely.LineString([(-9, 0.7), (9, 0.7)])) > 0
    assert state[2] > 0.3


@pytest.mark.parametrize(
    ("start", "action", "cause", "name"),
    [
        (HOME, [0, 1.5, 0, 0, 0], "wall", "floor"),
        ([-1, 0.6, 0.1, 0, 0], [1.5, 0, 0, 0, 0], "wall", "table"),
        ([-1.5, 0, 0, 0, 0], [0, 0, 0, 1.5, 0], "self", "hook"),
    ],
)
def test_an_arm_stops_just_short_of_itself_and_its_scene_and_says_so(start, action, cause, name):
    model, safety = mjcf(), cg.PredictiveFilter(crane(), "paper", "daqp")
    states, statuses = drive(safety, start, action, 1)
    while statuses[-1] == "passed":
        states, statuses = drive(safety, states[-1], action, 1)
    why = safety.explain()
    names = crane().links if cause == "self" else crane().fixed_shapes
    assert (statuses[-1], why.cause, names[why.index]) == ("corrected", cause, name)
    assert (
        posed(model, states[-1]).ncon == 0 < posed(model, states[-1] + 0.2 * np.array(action)).ncon
    )


def test_the_margin_keeps_an_arm_off_its_floor():
    safety = cg.PredictiveFilter(crane(), solver="daqp", margin=0.15)
    states, statuses = drive(safety, HOME, [0, 1.5, 0, 0, 0], 30)
    height = posed(mjcf(), states[-1]).geom_xpos[7, 2] - 0.04
    assert 0.15 < height < 0.25 and set(statuses) <= set(PROMISED)


@pytest.mark.parametrize("preset", ["robust", "paper"])
def test_an_arm_keeps_its_joints_limits_and_speeds(preset):
    states, _ = drive(cg.PredictiveFilter(crane(), preset, "daqp"), HOME, [9, -9, 9, 0, 0], 35)
    assert (np.abs(np.diff(states, axis=0)) <= 0.05 * crane().input_high + 1e-12).all()
    assert -1.5 <= states[:, 1].min() < -1.4 and 0.29 < states[:, 2].max() <= 0.3


def test_a_link_that_glides_a_hair_above_the_floor_is_free_to_turn():
    link = (
        '<body pos="0 0 0.022"><joint/><geom type="box" pos="0.3 0 0" size="0.3 0.05 0.02"/></body>'
    )
    robot = cg.arm(
        mjcf(f'<mujoco><worldbody><geom type="plane" size="1 1 1"/>{link}</worldbody></mujoco>'),
        0.05,
        1.5,
    )
    assert set(drive(cg.PredictiveFilter(robot, solver="daqp", margin=0.1), [0], [1.5], 10)[1]) == {
        "passed"
    }


def test_an_arm_that_starts_in_its_floor_is_led_out():
    start = [-1.5, 0.85, 0.1, 0, 0]
    with pytest.warns(UserWarning, match="inside the robot's body"):
        states, statuses = drive(
            cg.PredictiveFilter(crane(), solver="daqp"), start, np.zeros(5), 12
        )
    assert posed(mjcf(), start).ncon > 0 == posed(mjcf(), states[-1]).ncon
    assert (statuses[0], statuses[-1]) == ("relaxed", "passed")


def test_a_ball_through_the_base_is_unpromised_and_moves_nothing():
    def ball(step):
        return cg.Forecast([[(-1 + 0.025 * (step + k), 0, 0.1) for k in range(2)]], radii=0.1)

    safety = cg.PredictiveFilter(crane(), solver="daqp")
    states, statuses = drive(safety, HOME, np.zeros(5), 41, ball)
    assert (states == HOME).all() and (statuses[0], set(statuses[32:])) == ("passed", {"relaxed"})
    assert safety.explain().cause == "obstacle" and safety.explain().clearance < 0


def test_obstacles_out_of_reach_change_nothing_and_keep_their_numbers():
    near, far = (0.3, -0.5, 0.7), [(4 + k, 0, 1) for k in range(5)]
    filters = [cg.PredictiveFilter(crane(), solver="daqp") for _ in range(2)]
    few, many = (
        drive(safety, HOME, [1.5, 0, 0, 0, 0], 4, standing(*balls))[0]
        for safety, balls in zip(filters, ([near], [*far, near]), strict=True)
    )
    assert (few == many).all() and [safety.explain().index for safety in filters] == [0, 5]


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["delay", "rate", "discrete"])
def test_an_arm_works_with_the_filters_other_features(kind):
    robot, state, action = crane(), HOME, np.array([0, 1.5, 0, 0, 0])
    if kind == "rate":
        robot = cg.arm(mjcf(), 0.05, 1.5, max_input_rate=4)
    settings = {"delay": {"delay": 2}, "discrete": {"actions": [action, 0 * action, -action]}}.get(
        kind, {}
    )
    safety, sent, reached = (
        cg.PredictiveFilter(robot, solver="daqp", **settings),
        [0 * action] * 2,
        0 * action,
    )
    for _ in range(35):
        safety = pickle.loads(pickle.dumps(safety)) if len(sent) == 9 else safety
        sent.append(safety.step(state, None, action).input)
        reached = (
            reached + np.clip(sent[-1] - reached, -0.2, 0.2)
            if kind == "rate"
            else sent[-1 - 2 * (kind == "delay")]
        )
        state = robot.step(state, reached)
        assert posed(mjcf(), state).ncon == 0
    assert state[1] > 0.4
