import pickle

import casadi
import numpy as np
import pytest
from helpers import promised
from scipy.spatial.distance import cdist, pdist
from shapes import mjcf, standing

import ccmpc_gym as cg

SPEEDS = np.array([np.inf, np.inf, 1, 1])
PUCK = cg.double_integrator(2, 0.1, (-2, 2), radius=0.25, state_bounds=(-SPEEDS, SPEEDS))
TROLLEY = cg.single_integrator(2, 0.1, (-1, 1), radius=0.25)
ROVER = cg.unicycle(0.1, ([0, -2], [1, 2]), radius=0.25)
ARM = """<mujoco><compiler angle="radian"/><worldbody><body pos="{} 0 0.5">
  <joint axis="0 0 1"/><geom type="capsule" fromto="0 0 0 0.6 0 0" size="0.04"/>
</body></worldbody></mujoco>"""


def team_of(robots, **settings):
    return cg.TeamFilter(robots, solver="daqp", **settings)


def toward(robot, state, goal):
    way = goal - state[: robot.dim]
    if robot is ROVER:
        off = np.angle((way @ [1, 1j]) * np.exp(-1j * state[2]))
        return np.clip([np.linalg.norm(way) * np.cos(off), 3 * off], [0, -2], [1, 2])
    velocity = way / max(1, np.linalg.norm(way))
    return (
        velocity
        if robot.state_dim == robot.dim
        else (2 * (velocity - state[robot.dim :])).clip(-2, 2)
    )


def drive(team, starts, goals, steps, forecast=lambda step: None, slip=1.0):
    """The positions (steps + 1, B, d), and the statuses (steps, B)."""
    robots, dim = team.robots, team.robots[0].dim
    states = [
        np.pad(np.array(at, float), (0, one.state_dim - len(at)))
        for at, one in zip(starts, robots, strict=True)
    ]
    path, statuses = [[state[:dim] for state in states]], []
    for step in range(steps):
        results = team.step(states, forecast(step), list(map(toward, robots, states, goals)))
        states = [
            one.step(x, slip * own.input)
            for one, x, own in zip(robots, states, results, strict=True)
        ]
        path.append([state[:dim] for state in states])
        statuses.append([result.status for result in results])
    return np.array(path), np.array(statuses)


def least_distance(path):
    return min(pdist(positions).min() for positions in path)


@pytest.mark.parametrize(
    ("robot", "count"), [(PUCK, 2), (PUCK, 8), (TROLLEY, 4), (ROVER, 2), (ROVER, 6)]
)
def test_an_exact_ring_does_not_lock(robot, count):
    angles = 2 * np.pi * np.arange(count) / count
    ring = 2 * np.column_stack([np.cos(angles), np.sin(angles)]).round(12)
    starts = np.column_stack([ring, angles + np.pi]) if robot is ROVER else ring
    path, statuses = drive(team_of([robot] * count), starts, -ring, 110)
    assert promised(statuses.ravel()) and least_distance(path) > 0.5
    assert np.abs(path[-1] + ring).max() < 0.2


@pytest.mark.parametrize("axis", [0, 2])
def test_drones_get_past_each_other_also_if_one_is_above_the_other(axis):
    drone, ends = (
        cg.single_integrator(3, 0.1, (-1, 1), radius=0.25),
        np.outer([1, -1], np.eye(3)[axis]),
    )
    path, statuses = drive(team_of([drone] * 2), ends, -ends, 60)
    assert promised(statuses.ravel()) and least_distance(path) > 0.5
    assert np.abs(path[-1] + ends).max() < 0.1


@pytest.mark.parametrize("robot", [PUCK, ROVER])
@pytest.mark.parametrize(("aside", "horizon"), [(0, 15), (0, 50), (-0.3, 15)])
def test_a_parked_robot_is_gone_round_and_never_disturbed(robot, aside, horizon):
    ends = np.array([[(0, 0), (1.5, aside)], [(4, 0), (1.5, aside)]])
    path, statuses = drive(team_of([robot, TROLLEY], horizon=horizon), *ends, 100)
    assert set(statuses[:, 1]) == {"passed"} and (path[:, 1] == (1.5, aside)).all()
    assert np.abs(path[-1, 0] - (4, 0)).max() < 0.1


def test_safe_actions_pass_bit_for_bit_side_by_side_and_in_line():
    team, states = team_of([TROLLEY] * 3), np.array([(0, 0), (0, 0.52), (-0.75, 0)])
    for speed in np.linspace(0, 1, 30):
        assert {one.status for one in team.step(states, None, [(speed, 0)] * 3)} == {"passed"}
        states[:, 0] += 0.1 * speed
    team = team_of([PUCK, TROLLEY, PUCK])
    proposed = np.random.default_rng(0).uniform(-1, 1, (3, 2))
    results = team.step([[0, 0, 0, 0], [0, 3], [3, 0, 0, 0]], None, proposed)
    assert np.array_equal([result.input for result in results], proposed)
    assert (results[0].states.shape, results[1].plan.shape) == ((16, 4), (15, 2))


@pytest.mark.parametrize("robot", [PUCK, TROLLEY])
@pytest.mark.parametrize("apart", [0, 0.3])
def test_robots_that_overlap_are_led_apart_and_a_third_keeps_its_promise(robot, apart):
    starts = np.array([(0, 0), (apart, 0), (apart + 0.55, 0)])
    with pytest.warns(UserWarning, match="another robot lies inside"):
        path, statuses = drive(team_of([robot] * 3), starts, starts, 40)
    assert list(statuses[0, :2]) == ["relaxed"] * 2 and promised(statuses[-10:].ravel())
    assert least_distance(path[-10:]) > 0.5 and promised(statuses[:, 2])
    assert min(cdist(at[:2], at[2:]).min() for at in path) > 0.5


def test_robots_inside_the_margin_are_led_out_of_it():
    starts = np.array([(0, 0), (0.55, 0)])
    path, statuses = drive(team_of([PUCK] * 2, margin=0.2), starts, starts[::-1], 40)
    assert set(statuses[0]) == {"relaxed"} and promised(statuses[-10:].ravel())
    assert least_distance(path) > 0.5 and least_distance(path[-10:]) > 0.7


def test_a_robot_that_has_left_is_driven_through_and_is_avoided_when_it_is_back():
    team, state, path = team_of([TROLLEY] * 2), np.zeros(2), []
    for step in range(60):
        other = [1, 0] if step == 0 or step > 22 else None
        first, second = team.step(
            [state, other], None, [[1 - 2 * (step > 22), 0], other and [0, 0]]
        )
        assert (second is None) == (team.explain()[1] is None) == (other is None)
        assert promised([first.status])
        path.append(state := state + 0.1 * first.input)
    distances = cdist(path, [[1, 0]])
    assert distances[:22].min() < 0.1 and distances[22:].min() > 0.5 and state[0] < 0
    assert team.step([None, None], None, [None, None]) == [None, None]


def test_a_team_gives_way_to_an_obstacle_that_drives_through_it():
    def ball(step):
        return cg.Forecast([np.outer(0.05 * (step + np.arange(2)) - 3, [1, 0])], radii=0.4)

    starts = np.array([(0, 0.1), (0, -0.6), (0.7, 0), (0, 0.8)])
    path, statuses = drive(team_of([PUCK] * 4), starts, starts, 110, ball)
    assert min(cdist(at, ball(k).means[0, :1]).min() for k, at in enumerate(path)) > 0.65
    assert least_distance(path) > 0.5 and promised(statuses.ravel())


def test_each_robot_can_have_its_own_obstacles_and_walls():
    wall, starts = cg.Walls([[(1, -9), (1, 9)]]), np.array([(0, 0), (0, 3), (0, 6)])
    team = team_of([TROLLEY] * 3, constraints=[[wall], [], []])
    path, _ = drive(
        team,
        starts,
        starts + np.array([3, 0]),
        30,
        lambda _: [None, standing((1, 3), (1, 6)), None],
    )
    assert path[:, 0, 0].max() < 0.75 and cdist(path[:, 1], [(1, 3)]).min() > 0.35
    assert (path[:, 2, 1] == 6).all() and path[-1, 2, 0] > 2


@pytest.mark.filterwarnings("ignore:the model misses")
def test_a_wrong_model_is_seen_and_allowed_for():
    team, starts = team_of([TROLLEY] * 2), np.array([(-2, 0), (2, 0)])
    path, _ = drive(team, starts, -starts, 50, slip=1.3)
    assert least_distance(path) > 0.5 and (team.model_error > 0.05).all()
    assert np.abs(path[-1] + starts).max() < 0.3


def test_with_no_time_to_solve_robots_still_stop_short_of_each_other():
    starts = np.array([(-2, 0), (2, 0)])
    path, statuses = drive(team_of([PUCK] * 2, time_limit=0), starts, -starts, 40)
    assert 0.5 < least_distance(path) < 1 and promised(statuses.ravel())


def test_robots_under_gravity_hover_with_a_promise_and_a_short_plan():
    x, u = casadi.SX.sym("x", 4), casadi.SX.sym("u", 2)
    drone = cg.NonlinearDynamics(
        x, u, [x[2], x[3], u[0], u[1] - 3], 0.1, [0, 1], ([-3, 0], [3, 6]), radius=0.25
    )
    team, states = team_of([drone] * 2), np.array([(0.0, 0, 0, 0), (0, 1, 0, 0)])
    for _ in range(20):
        results = team.step(states, None, [(0, 3), (0, 0)])  # the upper one would drop
        states = np.array([result.states[1] for result in results])
        assert promised(result.status for result in results) and pdist(states[:, :2]) > 0.5
    assert np.allclose(states[0], 0) and team.steps_ahead < 40


def test_two_arms_that_share_a_table_do_not_meet():
    arms = [cg.arm(mjcf(ARM.format(x)), 0.1, 1.0) for x in (0, 1)]
    team, angles, statuses = team_of(arms), np.array([[1.0], [2.14]]), []
    for _ in range(20):
        results = team.step(angles, None, [[-1], [1]])
        angles = angles + 0.1 * np.array([result.input for result in results])
        links = np.linspace(0, 0.6, 60) * np.exp(1j * angles) + [[0], [1]]
        assert np.abs(links[0, :, None] - links[1]).min() > 0.08
        statuses += [result.status for result in results]
    assert set(statuses) == {"passed", "corrected"} and team.explain()[0][:2] == ("robot", 1)


def test_discrete_robots_get_rows_of_their_table():
    table, ends = (
        np.array([(0, 0), (1, 0), (-1, 0), (0, 1), (0, -1)]),
        np.array([(-1.0, 0), (1, 0)]),
    )
    team, states = team_of([TROLLEY] * 2, actions=table), ends
    for _ in range(40):
        inputs = np.array([one.input for one in team.step(states, None, -ends)])
        states = states + 0.1 * inputs
        assert (cdist(inputs, table).min(axis=1) == 0).all() and pdist(states) > 0.5
    assert states[0, 0] > states[1, 0]


def test_the_explanation_names_the_robot_or_wall_and_measures_to_the_nearest():
    team = team_of(
        [TROLLEY, PUCK, TROLLEY, TROLLEY], constraints=cg.Walls([[(-9, 20.3), (9, 20.3)]])
    )
    states = [(0, 0), (0, -7, 0, 0), (0.55, 0), (0, 20)]
    team.step(states, None, [(1, 0), (0, 0), (0, 0), (0, 1)])
    rammer, far, parked, at_the_wall = team.explain()
    assert [one[:2] for one in (rammer, far, parked, at_the_wall)] == [
        ("robot", 2),
        (None, None),
        (None, None),
        ("wall", 0),
    ]
    assert rammer.time < 0.2 and rammer.risk == 0
    assert 0 < rammer.clearance == pytest.approx(parked.clearance) and parked.clearance <= 0.0501
    assert 4 < far.clearance <= 6.5


def test_a_robot_that_a_person_took_over_is_avoided_where_it_is():
    team, states = team_of([TROLLEY] * 2), np.array([(0.0, 0), (2, 0)])
    for step in range(25):
        sent = [None, (0, 0)] if step else None
        first, _ = team.step(states, None, [(1, 0), (0, 1)], applied=sent)
        states[0] += 0.1 * first.input
        assert promised([first.status]) and pdist(states) > 0.5
    assert not team.model_error.any()


@pytest.mark.slow
def test_a_copy_goes_on_alike_and_a_refused_step_changes_nothing():
    team, starts = team_of([PUCK, ROVER]), [(0, 0), (1.5, 0, np.pi)]
    states, proposed = [(0.2, 0, 0.6, 0), (1.2, 0, np.pi)], [(2, 0), (1, 0)]
    team.warm_up()
    drive(team, starts, np.array([(3, 0), (-3, 0)]), 4)
    twin = pickle.loads(pickle.dumps(team))
    with pytest.raises(ValueError, match="means must have shape"):
        team.step(states, [None, standing((1, 1, 1))], proposed)
    for own, its in zip(
        team.step(states, None, proposed), twin.step(states, None, proposed), strict=True
    ):
        assert np.array_equal(own.plan, its.plan)


@pytest.mark.parametrize(
    ("robots", "message"),
    [
        ([], "a list with the dynamics of each"),
        (PUCK, "a list with the dynamics of each"),
        ([PUCK, "puck"], "robot 1 must be a LinearDynamics"),
        (
            [PUCK, cg.single_integrator(2, 0.05, (-1, 1))],
            "same dt, but robot 0 has 0.1 s and robot 1 has 0.05",
        ),
        ([PUCK, cg.single_integrator(3, 0.1, (-1, 1))], "robot 0 has 2 and robot 1 has 3"),
        ([PUCK] * 100_001, "at most 100,000"),
    ],
)
def test_robots_that_cannot_be_a_team_are_refused(robots, message):
    with pytest.raises(ValueError, match=message):
        cg.TeamFilter(robots)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"states": [(0, 0)]}, "2 robots, so states must be a list of that length; got 1"),
        ({"proposed": np.zeros((3, 2))}, "proposed must be a list of that length; got 3"),
        ({"proposed": 0.5}, "got 0.5"),
        ({"proposed": [(0, 0), None]}, "robot 1 has a state"),
        ({"states": [(0, 0), (np.nan, 0)]}, r"states\[1\]"),
        ({"states": [(0, 0), (1, 0, 0)]}, r"states\[1\]"),
        ({"forecast": [None]}, "2"),
        ({"applied": [None]}, "applied must be a list of that length"),
    ],
)
def test_a_bad_step_names_its_cause(changes, message):
    good = {"states": [(0, 0), (1, 0)], "forecast": None, "proposed": np.zeros((2, 2))}
    with pytest.raises(ValueError, match=message):
        team_of([TROLLEY] * 2).step(**good | changes)
