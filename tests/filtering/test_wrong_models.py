"""Robots of each kind among still walls, with flaws that nobody declared, judged by Shapely."""

import itertools

import casadi
import numpy as np
import pytest
import shapely
from helpers import post
from shapes import two_links

import ccmpc_gym as cg
from ccmpc_gym.robots.headings import heading_levers

pytestmark = pytest.mark.filterwarnings("ignore:the model misses")

UTM = np.array([500_000.0, 5_400_000.0])
ROVER_LIMITS = [-0.3, -1.9], [1, 1.9]
CAR_LIMITS = [-2, -0.5], [1.5, 0.5]
ROBOTS = {
    "rover": lambda **more: cg.unicycle(0.1, ROVER_LIMITS, radius=0.25, **more),
    "base": lambda **more: cg.single_integrator(2, 0.1, (-1, 1), radius=0.2, **more),
    "puck": lambda **more: cg.double_integrator(2, 0.1, (-3, 3), radius=0.2, **more),
    "car": lambda **more: cg.bicycle(0.1, CAR_LIMITS, wheelbase=1.0, radius=0.3, **more),
}
RATES = {"rover": [1, 3.2], "base": [2, 2], "puck": [6, 6], "car": [5, 1]}


def wall_at(x):
    return cg.Walls([[(x, -50), (x, 50)]])


def cluttered_room(random, half_width):
    corners = half_width * np.array([(-1.0, -1), (1, -1), (1, 1), (-1, 1)])
    segments = list(np.stack([corners, np.roll(corners, -1, axis=0)], axis=1))
    while len(segments) < 8:
        start = random.uniform(-half_width, half_width, 2)
        segment = np.array([start, start + random.normal(0, 0.7, 2)])
        if shapely.LineString(segment).distance(shapely.Point(0, 0)) > 1.2:
            segments.append(segment)
    return np.array(segments)


def table_of(robot):
    """Each input at its least, at rest and at its most."""
    levels = np.column_stack([robot.input_low, robot.rest_input, robot.input_high])
    return np.array(list(itertools.product(*levels)))


def least_gap(name, seed, late=0, rated=False, discrete=False, moving=False, origin=(0, 0)):
    """The least metres from the walls, for a policy that holds each extreme input for 2 s."""
    random = np.random.default_rng(seed)
    robot = ROBOTS[name](max_input_rate=RATES[name] if rated else None)
    most_change = 0.1 * np.array(RATES[name]) if rated else np.inf
    table = table_of(robot)
    segments = cluttered_room(random, 6 if name == "car" else 3)
    safety = cg.PredictiveFilter(
        robot,
        solver="daqp",
        constraints=[cg.Walls(segments + origin)],
        actions=table if discrete else None,
    )
    states = [np.zeros(robot.state_dim)]
    reached = table[-1] if moving else robot.rest_input
    in_flight = [reached] * late
    for step in range(80):
        if step % 20 == 0:
            wish = random.choice(table)
        sensed = states[-1].copy()
        sensed[:2] += origin
        sent = safety.step(sensed, None, wish).input
        reached = reached + np.clip(sent - reached, -most_change, most_change)
        in_flight.append(reached)
        states.append(robot.step(states[-1], in_flight.pop(0)))
    path = shapely.LineString(np.array(states)[:, :2])
    return path.distance(shapely.multilinestrings(segments)) - robot.radius


@pytest.mark.parametrize("name", ROBOTS)
@pytest.mark.parametrize("late", [1, 2, 3, 4, 5])
def test_no_undeclared_delay_leads_into_a_wall(name, late):
    assert least_gap(name, seed=late, late=late) > 0


@pytest.mark.slow
@pytest.mark.parametrize("name", ROBOTS)
@pytest.mark.parametrize("rated", [False, True])
def test_no_robot_with_discrete_actions_hits_a_wall(name, rated):
    assert min(least_gap(name, seed, rated=rated, discrete=True) for seed in range(3)) > 0


@pytest.mark.parametrize("name", ["rover", "base"])
def test_a_base_that_was_already_moving_hits_no_wall(name):
    assert min(least_gap(name, seed, rated=True, moving=True) for seed in range(3)) > 0


@pytest.mark.parametrize("name", ["base", "puck"])
def test_the_origin_does_not_matter(name):
    far_away = least_gap(name, seed=1, late=2, origin=UTM)
    assert far_away == pytest.approx(least_gap(name, seed=1, late=2), abs=1e-3)


@pytest.mark.parametrize("late", [1, 2, 5])
@pytest.mark.parametrize("turn_first", [False, True])
def test_a_delay_that_shows_only_as_the_rover_sets_off_is_found(late, turn_first):
    """A steady command hides a delay, so the few steps in which it shows must be enough."""
    rover = ROBOTS["rover"]()
    safety = cg.PredictiveFilter(rover, solver="daqp")
    state = np.zeros(3)
    in_flight = [np.zeros(2)] * late
    for step in range(20):
        wish = [0, 1.9] if turn_first and step < 10 else [1, -1.9]
        in_flight.append(safety.step(state, None, wish).input)
        state = rover.step(state, in_flight.pop(0))
    assert safety.core.adaptation.actuation.delays == [late]
    assert safety.model_error == 0


@pytest.mark.parametrize("late", [1, 3, 5])
@pytest.mark.parametrize("pause", [0, 20])
def test_a_turn_on_the_spot_shows_a_delay_before_the_rover_drives_at_a_wall(late, pause):
    rover = ROBOTS["rover"]()
    safety = cg.PredictiveFilter(rover, solver="daqp", constraints=[wall_at(0.4)])
    state = np.array([0, 0, 1.52])
    in_flight = [np.zeros(2)] * late
    for wish in [[0, -1.9]] * 8 + [[0, 0]] * pause + [[1, 0]] * 25:
        in_flight.append(safety.step(state, None, wish).input)
        state = rover.step(state, in_flight.pop(0))
        assert state[0] < 0.4 - 0.25
    assert safety.core.adaptation.actuation.delays == [late]


def test_a_heading_that_wraps_is_no_error():
    rover = ROBOTS["rover"]()
    safety = cg.PredictiveFilter(rover, solver="daqp")
    state = np.zeros(3)
    for _ in range(60):
        state = rover.step(state, safety.step(state, None, [0, 1.9]).input)
        state[2] = np.angle(np.exp(1j * state[2]))
        assert (safety.model_error, safety.core.adaptation.actuation.delays) == (0, [0])


@pytest.mark.parametrize(
    ("name", "headings"), [("rover", [2]), ("car", [2]), ("base", []), ("puck", [])]
)
def test_a_robots_headings_are_found_from_its_model(name, headings):
    assert np.flatnonzero(heading_levers(ROBOTS[name](), 3)).tolist() == headings


def test_each_robot_of_a_batch_gets_its_own_delay():
    base = ROBOTS["base"]()
    delays = [0, 1, 3, 5]
    safety = cg.BatchFilter(base, 4, solver="daqp", constraints=[wall_at(2)])
    states = np.zeros((4, 2))
    sent = [np.zeros((4, 2))] * 5
    for _ in range(40):
        sent.append(safety.step(states, None, np.tile([1.0, 0], (4, 1))).input)
        states = states + 0.1 * np.array([sent[-1 - late][k] for k, late in enumerate(delays)])
        assert (states[:, 0] < 1.8).all()
    assert (states[:, 0] > 1.6).all()
    assert safety.core.adaptation.actuation.delays == delays


def test_teammates_with_a_delay_do_not_touch():
    team = cg.TeamFilter([ROBOTS["base"]()] * 2, solver="daqp")
    states = np.array([[0.0, 0], [3, 0.05]])
    in_flight = [np.zeros((2, 2))] * 3
    for _ in range(50):
        in_flight.append([result.input for result in team.step(states, None, [[1, 0], [-1, 0]])])
        states = states + 0.1 * np.array(in_flight.pop(0))
        assert np.linalg.norm(states[0] - states[1]) > 0.4
    assert states[0, 0] > states[1, 0]


def test_a_slow_rate_is_not_taken_for_a_delay():
    puck = ROBOTS["puck"]()
    safety = cg.PredictiveFilter(puck, solver="daqp")
    state = np.zeros(4)
    reached = np.zeros(2)
    for _ in range(10):
        reached += np.clip(safety.step(state, None, [1.7, 2]).input - reached, -0.6, 0.6)
        state = puck.step(state, reached)
    response = safety.core.adaptation.actuation.response_of(0)
    assert response.delay == 0
    assert response.parameters == pytest.approx([0.6, 0.6], rel=0.05)


def pushed_at_a_wall(wall, wish, late=0, noise=0.0, wind=0.0, speed=0.0, steps=70):
    """A base's filter, and its least gap from a wall that is so many metres ahead of its body."""
    safety = cg.PredictiveFilter(ROBOTS["base"](), solver="daqp", constraints=[wall_at(wall + 0.2)])
    random = np.random.default_rng(0)
    states = [np.zeros(2)]
    in_flight = [np.array([speed, 0])] * late
    for step in range(steps):
        sensed = states[-1] + random.normal(0, noise, 2)
        in_flight.append(safety.step(sensed, None, wish(step) if callable(wish) else wish).input)
        states.append(states[-1] + 0.1 * (in_flight.pop(0) + np.array([wind, 0])))
    return safety, wall - np.max(states, axis=0)[0]


@pytest.mark.parametrize("wind", [0.3, 0.5, 0.8])
@pytest.mark.parametrize("wish", [[0, 0], [0, 1], [1, 0]], ids=str)
def test_a_wind_is_not_taken_for_a_delay_or_a_rate(wind, wish):
    safety, gap = pushed_at_a_wall(1.3, wish, wind=wind)
    actuation = safety.core.adaptation.actuation
    assert gap > 0.05
    assert (actuation.delays, actuation.has_fitted_rates.tolist()) == ([0], [False])


@pytest.mark.parametrize("late", [2, 3, 5])
@pytest.mark.parametrize("noise", [1e-9, 1e-3])
def test_noise_does_not_put_off_finding_a_delay(late, noise):
    _, gap = pushed_at_a_wall(0.15, [1, 0], late=late, noise=noise)
    assert gap > 0


@pytest.mark.parametrize("speed", [0.3, 1])
def test_a_delay_is_found_after_a_moving_start(speed):
    safety, gap = pushed_at_a_wall(4, lambda step: [1, step >= 10], late=2, speed=speed)
    assert gap > 0
    assert (safety.core.adaptation.actuation.delays, safety.model_error) == ([2], 0)


@pytest.mark.filterwarnings("error")
def test_the_warning_waits_until_the_delay_is_sure():
    with pytest.warns(UserWarning, match="the filter delay=3;"):
        pushed_at_a_wall(9, lambda step: [step >= 20, 0], late=3)


def test_two_unrelated_states_are_not_taken_for_a_delay():
    safety = cg.PredictiveFilter(ROBOTS["puck"](), solver="daqp")
    for state in ([0, 0, 0, 0], [0, 0, 0.1, 0]):
        safety.step(state, None, [3, 0])
    assert safety.core.adaptation.actuation.delays == [0]


@pytest.mark.parametrize("name", ["rover", "base", "puck"])
@pytest.mark.parametrize("kind", ["wall", "obstacle", "barrier", "teammate"])
@pytest.mark.parametrize("noise", [1e-5, 2e-3])
def test_a_robot_that_pushes_on_a_kerb_is_not_driven_from_what_is_near(name, kind, noise):
    """The model knows no kerb, so it is in error, and there is only 5 cm of room on the left."""
    robot = ROBOTS[name]()
    edge = robot.radius + 0.05
    x = casadi.SX.sym("x", robot.state_dim)
    fixed = {"wall": [cg.Walls([[(-9, edge), (9, edge)]])], "barrier": [cg.Barrier(x, 0.05 - x[1])]}
    forecast = post(0, edge + 0.3, radius=0.3) if kind == "obstacle" else None
    teammate = (edge + robot.radius) * np.eye(robot.state_dim)[1]
    if kind == "teammate":
        safety = cg.TeamFilter([robot] * 2, solver="daqp")
    else:
        safety = cg.PredictiveFilter(robot, solver="daqp", constraints=fixed.get(kind))
    state = np.zeros(robot.state_dim)
    random = np.random.default_rng(0)
    for _ in range(50):
        sensed = state + random.normal(0, noise, len(state))
        if kind == "teammate":
            sent = safety.step([sensed, teammate], None, [[1, 0], [0, 0]])[0].input
        else:
            sent = safety.step(sensed, forecast, [1, 0]).input
        state = robot.step(state, sent)
        if state[0] > 0:
            state[0] = 0
            state[2:3] *= name != "puck"  # its speed into the kerb
        assert np.linalg.norm(state[:2]) < 0.03
    assert np.max(safety.model_error) > 0.02


def test_a_robot_that_is_held_from_the_start_is_not_taken_for_a_slow_one():
    safety = cg.PredictiveFilter(ROBOTS["base"](), solver="daqp")
    for sensed in np.random.default_rng(0).normal(0, 1e-4, (30, 2)):
        safety.step(sensed, None, [1, 0])
    actuation = safety.core.adaptation.actuation
    assert (actuation.delays, actuation.has_fitted_rates.tolist()) == ([0], [False])
    assert safety.model_error == pytest.approx(0.6, rel=0.05)


def test_an_arm_that_is_held_up_does_not_flee_from_a_ball():
    arm = cg.single_integrator(2, 0.05, (-1, 1), body=two_links())
    state = np.zeros(2)
    ball = post(1.2, -0.2, radius=0.05)  # 6 cm from the hand, and behind it
    safety = cg.PredictiveFilter(arm, solver="daqp")
    random = np.random.default_rng(0)
    for _ in range(60):
        sensed = state + random.normal(0, 1e-5, 2)
        state = arm.step(state, safety.step(sensed, ball, [1, 0]).input)
        state[0] = min(state[0], 0)
        assert np.abs(state).max() < 0.05
    assert safety.model_error > 0.1


@pytest.mark.parametrize("kind", ["wall", "obstacle", "barrier"])
def test_the_risk_includes_the_models_error(kind):
    """Both bases end 3 cm from the thing, but only one has been where it was expected."""
    base = ROBOTS["base"]()
    x = casadi.SX.sym("x", 2)
    fixed = {"wall": [wall_at(0.23)], "barrier": [cg.Barrier(x, 0.03 - x[0])]}.get(kind)
    forecast = post(0.53, 0, radius=0.3) if kind == "obstacle" else None

    def risk(wobble):
        safety = cg.PredictiveFilter(base, solver="daqp", constraints=fixed, zeta=0)
        for step in range(9):
            safety.step([-wobble * (step % 2), 0], forecast, [0, 0])
        return safety.explain().risk

    assert risk(wobble=0) < 1e-9
    assert risk(wobble=0.03) > 0.01


@pytest.mark.parametrize("name", ROBOTS)
def test_the_default_margin_covers_2_mm_of_error_in_the_pose(name):
    robot = ROBOTS[name]()
    safety = cg.PredictiveFilter(robot, solver="daqp", constraints=[wall_at(2)])
    state = np.zeros(robot.state_dim)
    bias = 0.002 * np.eye(len(state))[0]
    gaps = []
    for _ in range(60):
        state = robot.step(state, safety.step(state - bias, None, [1, 0]).input)
        gaps.append(2 - robot.radius - state[0])
    assert 0 < min(gaps) < 0.1
