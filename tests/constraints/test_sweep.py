import numpy as np
import pytest
from helpers import PLANAR, cruise, drive, post, promised
from scipy.spatial.transform import Rotation

from ccmpc_gym import Forecast, LinearDynamics, PredictiveFilter
from ccmpc_gym.filtering.presets import PRESETS
from ccmpc_gym.planning.solvers import SOLVERS

TIMES = np.linspace(0, 0.1, 201)[:, None, None]


def swept(states):
    """A double integrator's positions (times, steps, 2) along each step."""
    accelerations = np.diff(states[:, 2:], axis=0) / 0.1
    return states[:-1, :2] + states[:-1, 2:] * TIMES + accelerations * TIMES**2 / 2


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("miss", [0, 0.05])
def test_a_ball_that_crosses_the_robot_within_one_step_is_dodged(solver, miss):
    def centres(steps):
        return np.stack(np.broadcast_arrays(miss, 16.4 - 0.8 * steps), axis=-1)

    safety = PredictiveFilter(PLANAR, solver=solver, gamma=1)
    states, statuses = drive(
        safety, np.zeros(4), cruise(0, 0), 24,
        lambda step: Forecast([centres(step + np.arange(16))], radii=0.15),
    )  # fmt: skip
    assert promised(statuses)
    assert (
        np.linalg.norm(swept(states) - centres(np.arange(24) + TIMES[..., 0] / 0.1), axis=2).min()
        > 0.15
    )


@pytest.mark.slow
@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("degrees", [0, 30])
def test_a_thin_plate_is_not_jumped(solver, degrees):
    turn = Rotation.from_euler("z", degrees, degrees=True).as_matrix()[:2, :2]
    plate = Forecast(np.tile([4, 0], (1, 16, 1)), radii=[(0.01, 8)], rotations=[turn])
    states, statuses = drive(
        PredictiveFilter(PLANAR, solver=solver, margin=0), np.zeros(4), cruise(2, 0), 40, plate
    )
    assert promised(statuses)
    assert -0.1 < ((swept(states) - [4, 0]) @ turn[:, 0]).max() < -0.009


@pytest.mark.parametrize("preset", PRESETS)
def test_no_preset_promises_a_step_that_starts_inside_or_goes_through(preset):
    safety = PredictiveFilter(PLANAR, preset, "daqp")
    assert safety.step([0.95, 0, 3, 0], post(0, 0), [4, 0]).status == "relaxed"
    assert safety.step([-1, 0, 30, 0], post(0, 0, radius=0.3), [0, 0]).status == "relaxed"


def test_a_touch_that_comes_before_any_input_acts_is_not_promised():
    late = LinearDynamics(np.kron([[1, 0.1], [0, 0]], np.eye(2)), np.eye(4)[:, 2:], [0, 1], (-9, 9))
    safety = PredictiveFilter(late, solver="daqp")
    assert safety.step([-1.05, 0, 1, 0], post(0, 0), [-9, 0]).status == "relaxed"
    assert safety.step([-1.15, 0, 1, 0], post(0, 0), [-9, 0]).status == "passed"
