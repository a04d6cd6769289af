import gymnasium as gym
import numpy as np
import pytest
from helpers import assert_a_copy_and_a_rebuilt_spec_step_alike, cruise, drive, post, promised
from scipy.optimize import minimize

from ccmpc_gym import (
    LinearDynamics,
    PredictiveFilter,
    SafetyFilter,
    TeamFilter,
    Walls,
    double_integrator,
    single_integrator,
    unicycle,
)
from ccmpc_gym.planning.solvers import SOLVERS

PUCK, WALL = double_integrator(2, 0.1, (-4, 4), radius=0.1), Walls([[(2, -9), (2, 9)]], 0.05)


@pytest.mark.slow
@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("preset", ["robust", "smooth", "paper"])
def test_the_margin_is_in_metres_from_obstacles_and_walls(preset, solver):
    safety = PredictiveFilter(PUCK, preset, solver, margin=0.4)
    states, _ = drive(safety, np.zeros(4), cruise(1.5, 0), 30, post(2, 0.1, radius=0.3))
    assert 0.4 <= np.linalg.norm(states[:, :2] - [2, 0.1], axis=1).min() - 0.4 < 0.5
    safety = PredictiveFilter(PUCK, preset, solver, margin=0.4, constraints=[WALL])
    states, statuses = drive(safety, np.zeros(4), cruise(1.5, 0), 35)
    assert promised(statuses)
    assert 0.4 <= 1.85 - states[:, 0].max() < 0.45


def test_each_kind_of_thing_has_its_own_margin_and_the_others_keep_the_default():
    def gaps(margin):
        safety = PredictiveFilter(PUCK, solver="daqp", margin=margin, zeta=0, constraints=[WALL])
        by_wall, _ = drive(safety, np.zeros(4), cruise(1.5, 0), 35)
        safety.reset()
        by_post, _ = drive(safety, np.zeros(4), cruise(-1.5, 0), 30, post(-2, 0.1, radius=0.3))
        team = TeamFilter([PUCK] * 2, solver="daqp", margin=margin)
        states = np.array([[0.0, 0, 0, 0], [3, 0.1, 0, 0]])
        apart = []
        for _ in range(40):
            results = team.step(states, None, [cruise(1, 0)(states[0]), cruise(-1, 0)(states[1])])
            states = np.array([PUCK.step(x, r.input) for x, r in zip(states, results, strict=True)])
            apart.append(np.linalg.norm(states[0, :2] - states[1, :2]))
        return {
            "walls": 1.85 - by_wall[:, 0].max(),
            "obstacles": np.linalg.norm(by_post[:, :2] - [-2, 0.1], axis=1).min() - 0.4,
            "robots": min(apart) - 0.2,
        }

    default = PredictiveFilter(PUCK).settings.margin
    assert 0.002 < default < 0.02
    for kind in ("walls", "obstacles", "robots"):
        kept = gaps({kind: 0.4})
        assert kept.pop(kind) >= 0.4
        assert all(default <= gap < 0.2 for gap in kept.values())
    assert gaps(0)["walls"] < default / 2


def test_a_margin_by_kind_is_stored_in_a_spec():
    env = SafetyFilter(gym.make("MovingObstacles-v0"), solver="daqp", margin={"obstacles": 0.3})
    assert_a_copy_and_a_rebuilt_spec_step_alike(env, [0.1, 0, 0], 5)


@pytest.mark.parametrize("against", [{"constraints": [WALL]}, {}], ids=["wall", "obstacle"])
def test_a_robot_inside_the_margin_is_led_out_against_its_policy(against):
    safety = PredictiveFilter(PUCK, solver="daqp", margin=0.4, **against)
    obstacle = None if against else post(11.95, 0, radius=10)
    states, statuses = drive(safety, [1.8, 0, 0, 0], lambda _: [4, 0], 25, obstacle)
    assert statuses[0] == "relaxed"
    gaps = 1.85 - states[:, 0] if against else np.hypot(*(states[:, :2] - [11.95, 0]).T) - 10.1
    assert gaps.min() == gaps[0]
    assert gaps[-10:].min() >= 0.4
    assert promised(statuses[-3:])


def test_a_walls_margin_gives_way_to_an_obstacle_and_the_wall_does_not():
    robot = single_integrator(2, 0.1, (-1, 1), radius=0.1)
    safety = PredictiveFilter(robot, solver="daqp", margin=0.5, constraints=[WALL])
    states, statuses = drive(
        safety, [1.2, 0], lambda _: [0, 0], 30,
        lambda step: post(-99.3 + min(0.05 * step, 0.9), 0, radius=100),
    )  # fmt: skip
    assert statuses[-1] == "relaxed"
    assert 1.7 < states[-1, 0] <= states[:, 0].max() < 1.85


@pytest.mark.slow
@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("dim", [2, 3])
def test_every_input_keeps_the_round_limit_and_can_reach_it(solver, dim):
    robot = double_integrator(dim, 0.1, (-3, 3), max_input_norm=2.5)
    safety, state, lengths = PredictiveFilter(robot, solver=solver), np.zeros(2 * dim), []
    for _ in range(25):
        result = safety.step(state, post(*np.linspace(2, 2.2, dim)), np.full(dim, 3.0))
        state, norms = robot.step(state, result.input), np.linalg.norm(result.plan, axis=1)
        lengths.append(norms[0])
        assert result.status == "corrected"
        assert (norms <= np.append(2.5, np.full(14, 1.5)) + 1e-9).all()
    assert max(lengths) == pytest.approx(2.5)


@pytest.mark.parametrize("solver", SOLVERS)
def test_the_nearest_input_inside_the_ball_matches_another_solver(solver):
    robot = single_integrator(2, 1.0, (-2, 2), max_input_norm=1.0)
    wall, wanted = Walls([[(0.5, -9), (0.5, 9)]]), np.array([0.8, 0.59])
    safety = PredictiveFilter(robot, "one-step", solver, constraints=[wall])
    limits = {"type": "ineq", "fun": lambda u: [1 - u @ u, 0.5 - u[0]]}
    exact = minimize(lambda u: ((u - wanted) ** 2).sum(), [0, 0], constraints=limits).x
    np.testing.assert_allclose(safety.step([0, 0], None, wanted).input, exact, atol=3e-3)


def test_limits_keep_what_is_inside_and_bring_in_the_rest():
    generator = np.random.default_rng(0)
    for _ in range(200):
        low = generator.uniform(-2, 0.5, 3)
        norm = np.linalg.norm(low.clip(min=0)) + generator.uniform(0.1, 2)
        robot = single_integrator(3, 0.1, (low, low.clip(min=0) + 2), max_input_norm=norm)
        (inside,) = robot.limits(4).clip(generator.normal(0, 2, (1, 4, 3)))
        assert (np.linalg.norm(inside, axis=1) <= norm + 1e-9).all()
        assert ((robot.input_low <= inside) & (inside <= robot.input_high)).all()
        assert robot.limits(4).clip(inside[None])[0].tolist() == inside.tolist()


def test_braking_keeps_the_round_limit_and_a_unit_vector_passes():
    assert np.hypot(
        *double_integrator(2, 0.1, (-4, 4), max_input_norm=2).brake([0, 0, 3, 4])
    ) == pytest.approx(2)
    env = SafetyFilter(gym.make("CrowdCrossing-v0", people=0), solver="daqp")
    env.reset(seed=0)
    actions = [np.float32([np.cos(angle), np.sin(angle)]) for angle in np.linspace(0, 6, 30)]
    assert {env.step(action)[4]["filter_status"] for action in actions} == {"passed"}
    assert env.step([1, 1])[4]["applied_action"] == pytest.approx([0.5**0.5] * 2)


@pytest.mark.parametrize(
    ("build", "named"),
    [
        (lambda: PredictiveFilter(PUCK, margin=-0.1), "margin"),
        (lambda: PredictiveFilter(PUCK, margin=np.nan), "margin"),
        (lambda: PredictiveFilter(PUCK, margin={"wall": 0.1}), "key of margin.*'walls'"),
        (lambda: PredictiveFilter(PUCK, margin={"walls": -1}), "the margin for walls"),
        (lambda: PredictiveFilter(PUCK, margin=[0.1, 0.2]), "mapping by kind"),
        (lambda: PredictiveFilter(PUCK, look_ahead=True), "look_ahead"),
        (lambda: PredictiveFilter(PUCK, guess_plan=False), "guess_plan must be one of 'never'"),
        (lambda: double_integrator(2, 0.1, (-1, 1), max_input_norm=0), "max_input_norm"),
        (lambda: single_integrator(2, 0.1, (-1, 1), max_input_norm="1"), "max_input_norm"),
        (lambda: unicycle(0.1, ([1, -1], [2, 1]), max_input_norm=0.9), "no room inside"),
        (lambda: LinearDynamics([[1]], [[1]], [0], (-1, 1), dt=0), "dt"),
    ],
)
def test_bad_values_are_refused_by_name(build, named):
    with pytest.raises(ValueError, match=named):
        build()


@pytest.mark.parametrize(
    ("dt", "share_kept"), [(0.1, 0.5), (0.125, 0.5**1.25), (0.25, 0.33), (0.5, 0.33)]
)
def test_a_step_of_any_length_keeps_at_least_a_third_of_the_barrier(dt, share_kept):
    robot = single_integrator(2, dt, (-9, 9))
    head_on = {"guess_plan": "never", "other_sides": False}
    safety = PredictiveFilter(robot, "robust", "daqp", margin=0, horizon=1, **head_on)
    up_to_the_post = np.array([0.5 / dt, 0.0])
    states, _ = drive(safety, np.zeros(2), lambda _: up_to_the_post, 1, post(1.5, 0))
    before, after = np.sum((states - [1.5, 0]) ** 2, axis=1) - 1
    assert after == pytest.approx(share_kept * before + safety.settings.zeta, abs=0.02)
