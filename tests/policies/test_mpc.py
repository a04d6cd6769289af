import cvxpy as cp
import gymnasium as gym
import numpy as np
import pytest

from ccmpc_gym import CCMPCCBF, NominalMPC
from ccmpc_gym.filtering.plan import offered_plan
from ccmpc_gym.planning.solvers import SOLVERS


def fly(build, seed=0, **keywords):
    env = gym.make("MovingObstacles-v0", **keywords)
    controller, infos, done = build(env), [], False
    observation, _ = env.reset(seed=seed)
    while not done:
        action, _ = controller.predict(observation)
        observation, _, terminated, truncated, info = env.step(action)
        infos.append(info | {"action": np.array(action), "status": controller.status})
        done = terminated or truncated
    return {key: np.array([info[key] for info in infos]) for key in infos[0]}


def test_the_nominal_plan_is_that_of_the_papers_problem_written_in_cvxpy():
    env = gym.make("MovingObstacles-v0")
    angles = 0.04 * np.arange(16)
    sin, cos, zero = np.sin(angles), np.cos(angles), np.zeros(16)
    reference = np.column_stack([2 * sin, 2 * cos, zero + 2, 0.8 * cos, -0.8 * sin, zero])
    x, u = cp.Variable((16, 6)), cp.Variable((15, 3))
    cost = 1000 * cp.sum_squares(x - reference) + cp.sum_squares(
        u - np.diff(reference[:, 3:], axis=0) / 0.1
    )
    constraints = [
        x[0] == [0, 0, 2, 0, 0, 0],
        x[1:, :3] == x[:-1, :3] + 0.1 * x[:-1, 3:] + 0.005 * u,
        x[1:, 3:] == x[:-1, 3:] + 0.1 * u,
        cp.abs(x) <= 5,
        cp.abs(u) <= 4,
    ]
    cp.Problem(cp.Minimize(cost), constraints).solve(cp.CLARABEL, canon_backend="SCIPY")
    action, _ = NominalMPC().predict(env.reset(seed=0)[0])
    np.testing.assert_allclose(offered_plan(action).inputs, u.value, atol=2e-3)


@pytest.mark.parametrize("model", ["double-integrator", "printed"])
def test_the_nominal_mpc_settles_on_the_reference(model):
    flight = fly(NominalMPC, angular_speeds=(), robot_model=model)
    assert flight["tracking_error"][100:].max() < 0.05


def test_a_batch_gives_the_actions_of_its_rows():
    env = gym.make("MovingObstacles-v0")
    batch = np.array([env.reset(seed=seed)[0] for seed in range(3)])
    actions, _ = CCMPCCBF(env, solver="daqp").predict(batch, episode_start=np.ones(3, bool))
    singles = [CCMPCCBF(env, solver="daqp").predict(row)[0] for row in batch]
    np.testing.assert_array_equal(actions, singles)


@pytest.mark.slow
@pytest.mark.parametrize("solver", SOLVERS)
def test_without_noise_the_chance_constraint_is_the_deterministic_one(solver):
    chance, blind = (
        fly(
            lambda env, use=use: CCMPCCBF(env, solver=solver, use_noise=use),
            noise_var=0,
            max_steps=40,
        )
        for use in (True, False)
    )
    np.testing.assert_array_equal(chance["action"], blind["action"])
    assert 0 < chance["clearance"].min() < 0.2


def test_with_noise_only_the_chance_constraint_avoids_collision():
    assert fly(lambda env: CCMPCCBF(env, solver="daqp", use_noise=False))["collision"][-1]
    assert fly(lambda env: CCMPCCBF(env, solver="daqp"))["is_success"][-1]


@pytest.mark.slow
def test_convex_iterations_track_like_ipopt():
    rms = [
        np.sqrt(np.mean(fly(lambda env, s=s: CCMPCCBF(env, solver=s))["tracking_error"] ** 2))
        for s in ("daqp", "ipopt")
    ]
    assert rms[0] == pytest.approx(rms[1], rel=0.05)


@pytest.mark.parametrize("solver", SOLVERS)
def test_an_unreachable_terminal_set_is_reported_and_approached(solver):
    far = ([4.5, -5, -5, -5, -5, -5], 5)
    flight = fly(
        lambda env: CCMPCCBF(env, solver=solver, horizon=5, terminal_bounds=far),
        angular_speeds=(),
        max_steps=30,
    )
    assert (flight["status"][0], flight["status"][-1]) == ("relaxed", "optimal")
    assert flight["action"][0, 0] == pytest.approx(1, abs=1e-3)


def test_a_goal_is_reached_past_the_obstacles():
    flight = fly(lambda env: CCMPCCBF(env, solver="daqp", goal=(3.5, 3.5, 2)), max_steps=100)
    assert flight["is_success"][-1]
    np.testing.assert_allclose(flight["position"][-1], (3.5, 3.5, 2), atol=0.02)


def test_the_lyapunov_constraint_speeds_up_a_lazy_controller_alike_in_each_solver():
    def progress(solver, rate):
        settings = {
            "state_weights": 1,
            "input_weights": 30,
            "lyapunov_rate": rate,
            "lyapunov_weight": 100,
        }
        flight = fly(
            lambda env: CCMPCCBF(env, solver=solver, goal=(2, 0, 2), **settings),
            angular_speeds=(),
            max_steps=20,
        )
        return flight["position"][-1, 0]

    pressed = [progress(solver, 0.1) for solver in SOLVERS]
    assert min(pressed) > 2 * progress("daqp", None)
    assert np.ptp(pressed) < 0.05


def test_an_observation_of_another_scenario_is_refused():
    with pytest.raises(ValueError, match=r"NominalMPC\(env\)"):
        NominalMPC().predict(np.zeros(30))
