import copy

import numpy as np
import pytest
from scipy.stats import norm

from ccmpc_gym import Forecast, LinearDynamics, Plan, PredictiveFilter, double_integrator, unicycle
from ccmpc_gym.evaluation.cases import Case
from ccmpc_gym.filtering.plan import offered_plan
from ccmpc_gym.filtering.presets import PRESETS
from ccmpc_gym.planning import convex
from ccmpc_gym.planning.planner import Planner
from ccmpc_gym.planning.settings import SOLVERS
from ccmpc_gym.planning.solvers import clarabel_qp, daqp_qp, ipopt_nlp

PLANAR = double_integrator(2, 0.1, (-4, 4))
NOTHING = Forecast(np.empty((0, 16, 2)), radii=1)


def post(*centre, radius=1.0):
    return Forecast(np.tile(centre, (1, 16, 1)), radii=radius)


def filtered_steps(policy, preset="robust", solver="daqp", seed=0, **keywords):
    """For each step of an episode: the filter, before the step, and its arguments."""
    case = Case(policy, "none", env_keywords={"noise_var": 0.6, **keywords})
    actor, env = case.make_actor(), case.make_env().unwrapped
    safety = PredictiveFilter(env.task.dynamics, preset, solver)
    actor.start(seed)
    observation, _ = env.reset(seed=seed)
    done = False
    while not done:
        action = actor(observation)
        before = safety._planner.last_inputs, safety._passed_last
        arguments = (*env.sense(safety.horizon), 4.0 * np.asarray(action), offered_plan(action))
        result = safety.step(*arguments)
        yield safety, before, arguments, result
        observation, _, terminated, truncated, _ = env.step(result.input / 4)
        done = terminated or truncated


def meets_the_design(preset, state, forecast, plan):
    """The design's constraints for the default scenario, written out for spheres."""
    robust, gamma = preset == "robust", 1.0 if preset == "distance" else 0.5
    sd = np.sqrt(forecast.covariances[0, :, 0, 0]) * (preset != "deterministic")
    radii = 0.8 + robust * 1.88 * (sd - sd[1]).clip(min=0)
    position, velocity = state[:3], state[3:]
    before = ((position - forecast.means[:, 0]) ** 2).sum(1) / 0.8**2 - 1
    fine = True
    for stage, control in enumerate(plan, 1):
        position, velocity = position + 0.1 * velocity + 0.005 * control, velocity + 0.1 * control
        squared = ((position - forecast.means[:, stage]) ** 2).sum(1) / radii[stage] ** 2
        share = (sd[1] / radii[stage]) ** 2
        mean = squared - 1 + 3 * share - (1 - gamma) * before
        spread = np.sqrt(4 * share * squared + 6 * share**2)
        fine &= (mean - norm.ppf(0.99 if robust else 0.97) * spread >= 0.03 - 1e-9).all()
        fine &= np.abs(control).max() <= (2.4 if robust and stage > 1 else 4) + 1e-9
        fine &= not robust or np.abs([position, velocity]).max() <= 5
        before = squared - 1
    stop = position + velocity * np.abs(velocity) / (2 * 2.4)
    return fine and (not robust or np.abs(stop).max() <= 5)


@pytest.mark.parametrize("policy", ["mpc", "random", "chase"])
@pytest.mark.parametrize(
    ("preset", "solver"),
    [*((p, "daqp") for p in PRESETS), ("robust", "clarabel"), ("robust", "ipopt")],
)
def test_every_status_is_true(policy, preset, solver):
    steps = filtered_steps(policy, preset, solver, max_steps=200 if solver == "daqp" else 50)
    for _, _, (state, forecast, proposed, _), result in steps:
        assert result.status != "fallback"
        assert result.input.tolist() == result.plan[0].tolist()
        if result.status != "relaxed":
            assert meets_the_design(preset, state, forecast, result.plan)
            assert (result.input.tolist() == proposed.tolist()) == (result.status == "passed")


def test_the_recomputed_constraint_can_fail():
    _, _, (state, forecast, *_), _ = next(filtered_steps("chase"))
    assert not meets_the_design(
        "paper", state, forecast, np.tile(forecast.means[0, 15] - state[:3], (15, 1))
    )


@pytest.mark.parametrize("policy", ["mpc", "random", "chase"])
def test_the_solvers_agree_where_the_filter_acts(policy):
    acted, gains = 0, []
    reference = None
    for seed in range(10):
        for safety, before, arguments, result in filtered_steps(policy, seed=seed, max_steps=120):
            if result.status == "passed" or acted >= 120:
                continue
            acted += 1
            problem = safety._problem
            if reference is None or reference[0] is not safety:
                reference = safety, PredictiveFilter(safety.dynamics), Planner(problem, "ipopt")
            _, cvxpy, ipopt = reference
            cvxpy._planner.last_inputs, cvxpy._passed_last = before
            other = cvxpy.step(*arguments)
            assert other.status == result.status
            np.testing.assert_allclose(other.input / 4, result.input / 4, atol=1e-3)
            if result.status == "corrected" and acted % 3 == 0:
                ours = problem.judge(result.plan)
                polished = ipopt.attempt(ours, problem.reserved_box)
                gains.append((cost(problem, ours), cost(problem, polished)))
    assert acted == 120
    ours, polished = np.array(gains).T
    assert polished.sum() > 0.97 * ours.sum()


def cost(problem, plan):
    states = problem.cost.state_weights * (plan.states - problem.state_targets)[1:] ** 2
    return (
        states.sum()
        + (problem.cost.input_weights * (plan.inputs - problem.input_targets) ** 2).sum()
    )


def test_leaving_out_far_rows_does_not_change_the_answer(monkeypatch):
    for safety, before, arguments, result in filtered_steps("chase"):
        twin = copy.deepcopy(safety)
        twin._planner.last_inputs, twin._passed_last = before
        with monkeypatch.context() as patch:
            patch.setattr(convex, "_NEARBY_ROWS", 1.0)
            np.testing.assert_allclose(twin.step(*arguments).input, result.input, atol=0.05)


@pytest.mark.parametrize("solver", SOLVERS)
def test_an_action_that_needs_a_new_continuation_still_passes_bit_for_bit(solver):
    proposed = [np.pi / 3, 1e-3]
    safety = PredictiveFilter(PLANAR, solver=solver)
    safety._passed_last = False  # the harder order: it first solves with the action free
    result = safety.step([0, 0, 1.5, 0], post(2.2, 0.1), proposed)
    assert (result.status, result.input.tolist()) == ("passed", proposed)
    assert np.abs(result.plan[1:]).max() > 0.1


def raises(*_):
    raise ArithmeticError


FAULTS = {
    "raises": raises,
    "nan": lambda subproblem: np.full(subproblem.size, np.nan),
    "gives up": lambda _: None,
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_failing_solver_follows_the_last_plan_and_then_brakes(fault):
    safety = PredictiveFilter(PLANAR, solver="daqp")
    good = safety.step([0, 0, 2, 0], post(2, 0.1), [4, 0])
    safety._planner._optimiser.solve = FAULTS[fault]
    for expected in [*good.plan[1:], [-4, 1], [-4, 1]]:
        result = safety.step([0.5, 0, 3, -0.1], post(2, 0.1), [4, 0])
        assert result.status == "fallback"
        np.testing.assert_allclose(result.input, expected)


@pytest.mark.parametrize(
    ("solver", "options", "limit"),
    [
        ("daqp", daqp_qp._SETTINGS, "iter_limit"),
        ("clarabel", clarabel_qp._OPTIONS, "max_iter"),
        ("ipopt", ipopt_nlp._OPTIONS, "ipopt.max_iter"),
    ],
)
def test_a_stalled_solver_gives_fallback(solver, options, limit, monkeypatch):
    monkeypatch.setitem(options, limit, 1)
    result = PredictiveFilter(PLANAR, solver=solver).step([0, 0, 2, 0], post(2, 0), [4, 0])
    assert (result.status, result.input.tolist()) == ("fallback", [-4, 0])


def test_a_solver_that_lies_is_not_believed():
    safety = PredictiveFilter(PLANAR, solver="daqp")
    safety._planner._optimiser.solve = lambda subproblem: np.full(subproblem.size, 2.0)
    assert safety.step([0, 0, 2, 2], post(2, 2), [4, 4]).status == "relaxed"


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("start", [0.0, 0.4])
def test_a_robot_inside_an_obstacle_is_led_out(solver, start):
    safety, state, statuses = (
        PredictiveFilter(PLANAR, solver=solver),
        np.array([start, 0, 0, 0]),
        [],
    )
    for _ in range(12):
        result = safety.step(state, post(0, 0), -state[:2])
        state = PLANAR.step(state, result.input)
        statuses.append(result.status)
    assert statuses[0] == "relaxed"
    assert np.hypot(*state[:2]) > 1


def test_a_boxed_in_robot_gets_a_finite_relaxed_action():
    ring = 1.01 * np.array([[1, 0], [-1, 0], [0, 1], [0, -1]])[:, None].repeat(16, axis=1)
    result = PredictiveFilter(PLANAR, solver="daqp").step(
        np.zeros(4), Forecast(ring, radii=1), [4, 0]
    )
    assert result.status == "relaxed"
    assert np.abs(result.states[:, :2]).max() < 0.1


@pytest.mark.parametrize("solver", SOLVERS)
def test_an_exactly_head_on_obstacle_is_side_stepped(solver):
    safety, state = PredictiveFilter(PLANAR, solver=solver), np.zeros(4)
    for step in range(25):
        path = np.column_stack([9 - 0.5 * (step + np.arange(16)), np.zeros(16)])
        assert np.linalg.norm(state[:2] - path[0]) > 1
        state = PLANAR.step(state, safety.step(state, Forecast(path[None], radii=1), [0, 0]).input)
    assert abs(state[1]) > 0.5


def test_wide_margins_do_not_push_the_robot_out_of_bounds():
    robot = double_integrator(2, 0.1, (-4, 4), state_bounds=(-2, 2))
    spread = (0.3 * np.arange(16.0))[None, :, None, None] ** 2 * np.eye(2)
    vague = Forecast(np.zeros((1, 16, 2)), spread, radii=0.2)
    safety, state = PredictiveFilter(robot, solver="daqp"), np.array([1.0, 0.5, 0, 0])
    for _ in range(40):
        result = safety.step(state, vague, [0, 0])
        state = robot.step(state, result.input)
        assert result.status == "relaxed"
        assert np.abs(state).max() <= 2


def test_the_bounds_are_given_up_to_avoid_a_touch():
    lane = LinearDynamics(np.eye(1), [[0.1]], [0], (-3, 3), state_bounds=(-1, 1))
    pusher = Forecast((-0.2 + 0.1 * np.arange(16)).reshape(1, 16, 1), radii=1)
    result = PredictiveFilter(lane, solver="daqp").step([0.9], pusher, [0])
    assert result.status == "relaxed"
    assert (result.states - pusher.means[0] > 1).all()


ROBOTS = {
    "unequal bounds": double_integrator(2, 0.1, ([-2, -4], [3, 1]), radius=0.3),
    "unicycle": unicycle(0.1, ([0, -2], [1.5, 2]), radius=0.3),
}


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("name", ROBOTS)
@pytest.mark.parametrize("offers", [False, True])
def test_own_robots_keep_their_body_clear_with_every_solver(name, solver, offers, readable_margins):
    robot, obstacle, proposed = ROBOTS[name], post(2.5, 0.2, radius=0.7), [1.5, 0]
    safety, state = PredictiveFilter(robot, solver=solver), np.zeros(robot.state_dim)
    plan = Plan([proposed] * 15, state_weights=1) if offers else None
    statuses = []
    for _ in range(25):
        result = safety.step(state, obstacle, proposed, plan)
        state = robot.step(state, result.input)
        statuses.append(result.status)
        assert readable_margins(result.states[:, :2], obstacle, safety.settings, 0.3).min() >= 0
        assert np.hypot(*(state[:2] - [2.5, 0.2])) > 1
        assert (result.input == result.input.clip(robot.input_low, robot.input_high)).all()
    assert "corrected" in statuses
    assert state[0] > 1


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_changing_obstacle_count_builds_nothing_new(solver, monkeypatch):
    safety = PredictiveFilter(PLANAR, solver=solver)

    def sweep():
        for count in (4, 0, 1, 3, 2):
            centres = np.array([[2, 0.1], [-5, 5], [-5, -5], [5, 5]])[:count, None].repeat(16, 1)
            safety.reset()
            status = safety.step([0, 0, 2, 0], Forecast(centres, radii=1), [4, 0]).status
            assert status == ("corrected" if count else "passed")

    sweep()
    for module, builder in (
        (daqp_qp, "_Workspace"),
        (clarabel_qp, "_Parametrised"),
        (ipopt_nlp, "_build"),
    ):
        monkeypatch.setattr(module, builder, raises)
    sweep()


def test_a_proposal_out_of_range_is_not_called_passed():
    result = PredictiveFilter(PLANAR, solver="daqp").step(np.zeros(4), NOTHING, [9, 0])
    assert (result.status, result.input.tolist()) == ("corrected", [4, 0])


def test_an_edited_action_no_longer_offers_its_plan():
    action = Plan([[1, 1]]).attach([1.0, 1.0])
    assert offered_plan(action) is not None
    assert offered_plan(action * 1) is None
    action += 0.1
    assert offered_plan(action) is None


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"preset": "safe"}, "preset must be one of 'robust'"),
        ({"solver": "osqp"}, "solver must be one of 'clarabel'"),
        ({"gama": 0.5}, "'gama'; allowed: horizon, gamma"),
        ({"gamma": 1.1}, "gamma must be a number from 0 to 1"),
        ({"gamma": float("nan")}, "gamma"),
        ({"confidence": 1}, "confidence"),
        ({"confidence": 0.03}, "confidence=0.97"),
        ({"horizon": 10**6}, "horizon must be a whole number from 1 to 200"),
        ({"horizon": 2.5}, "horizon"),
        ({"zeta": -1}, "zeta"),
        ({"keep_bounds": "no"}, "keep_bounds"),
    ],
)
def test_bad_settings_are_refused_at_construction(keywords, message):
    with pytest.raises(ValueError, match=message):
        PredictiveFilter(PLANAR, **keywords)


@pytest.mark.parametrize("obstacles", [post(1, 2, 3), Forecast(np.zeros((1, 15, 2)), radii=1), []])
def test_a_forecast_that_does_not_fit_is_refused(obstacles):
    with pytest.raises(ValueError, match=r"[Ff]orecast"):
        PredictiveFilter(PLANAR, solver="daqp").step(np.zeros(4), obstacles, [0, 0])
