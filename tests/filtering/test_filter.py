import numpy as np
import pytest
from helpers import NOTHING, PLANAR, filtered_steps, post
from scipy.stats import norm

from ccmpc_gym import Forecast, Plan, PredictiveFilter, double_integrator, unicycle
from ccmpc_gym.filtering.plan import offered_plan
from ccmpc_gym.filtering.presets import PRESETS
from ccmpc_gym.planning.solvers import SOLVERS


def meets_the_design(preset, state, forecast, plan):
    """The design's constraints for the default scenario, written out for spheres."""
    robust, gamma = preset in ("robust", "smooth"), 1.0 if preset == "distance" else 0.5
    sd = np.sqrt(forecast.covariances[0, :, 0, 0]) * (preset != "deterministic")
    # It answers a surprise in four steps. The default margin is 1 cm.
    radii = 0.8 + robust * (
        0.01 + 1.88 * (sd.clip(max=sd[min(4, len(sd) - 1)]) - sd[1]).clip(min=0)
    )
    quantile, zeta = (norm.ppf(0.99), 0.015) if robust else (norm.ppf(0.97), 0.03)
    position, velocity = state[:3], state[3:]
    gaps = np.linalg.norm(position - forecast.means[:, 0], axis=1) - radii[0]
    fine = True
    for stage, control in enumerate(plan, 1):
        before = (1 + gaps / radii[stage]) ** 2 - 1
        position, velocity = position + 0.1 * velocity + 0.005 * control, velocity + 0.1 * control
        gaps = np.linalg.norm(position - forecast.means[:, stage], axis=1) - radii[stage]
        squared = (1 + gaps / radii[stage]) ** 2
        share = (sd[1] / radii[stage]) ** 2
        mean = squared - 1 + 3 * share - (1 - gamma) * before
        spread = np.sqrt(4 * share * squared + 6 * share**2)
        fine &= (mean - quantile * spread >= zeta - 1e-9).all()
        fine &= np.abs(control).max() <= (2.4 if robust and stage > 1 else 4) + 1e-9
        fine &= not robust or np.abs([position, velocity]).max() <= 5
    stop = position + velocity * np.abs(velocity) / (2 * 2.4)
    return fine and (not robust or np.abs(stop).max() <= 5)


@pytest.mark.slow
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


@pytest.mark.parametrize("shortcuts", [True, False])
@pytest.mark.parametrize("solver", SOLVERS)
def test_an_action_that_needs_a_new_continuation_still_passes_bit_for_bit(solver, shortcuts):
    proposed = [np.pi / 3, 1e-3]
    safety = PredictiveFilter(PLANAR, solver=solver, shortcuts=shortcuts)
    result = safety.step([0, 0, 1.5, 0], post(2.2, 0.1), proposed)
    assert (result.status, result.input.tolist()) == ("passed", proposed)
    assert np.abs(result.plan[1:]).max() > 0.1


@pytest.mark.parametrize("solver", SOLVERS)
def test_an_exactly_head_on_obstacle_is_side_stepped(solver):
    safety, state = PredictiveFilter(PLANAR, solver=solver), np.zeros(4)
    for step in range(25):
        path = np.column_stack([9 - 0.5 * (step + np.arange(16)), np.zeros(16)])
        assert np.linalg.norm(state[:2] - path[0]) > 1
        state = PLANAR.step(state, safety.step(state, Forecast(path[None], radii=1), [0, 0]).input)
    assert abs(state[1]) > 0.5


ROBOTS = {
    "unequal bounds": double_integrator(2, 0.1, ([-2, -4], [3, 1]), radius=0.3),
    "unicycle": unicycle(0.1, ([0, -2], [1.5, 2]), radius=0.3),
}


@pytest.mark.slow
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
        margins = readable_margins(result.states[:, :2], obstacle, safety.settings, 0.3)
        assert margins[:, safety.core.level_of(0).model.lengths == 1].min() >= 0
        assert np.hypot(*(state[:2] - [2.5, 0.2])) > 1
        assert (result.input == result.input.clip(robot.input_low, robot.input_high)).all()
    assert "corrected" in statuses
    assert state[0] > 1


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


@pytest.mark.parametrize("obstacles", [post(1, 2, 3), Forecast(np.zeros((1, 1, 2)), radii=1), []])
def test_a_forecast_that_does_not_fit_is_refused(obstacles):
    with pytest.raises(ValueError, match=r"[Ff]orecast"):
        PredictiveFilter(PLANAR, solver="daqp").step(np.zeros(4), obstacles, [0, 0])
