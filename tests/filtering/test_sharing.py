"""What the exact test relies on cannot change under it."""

import copy
import pickle
import sys
from concurrent.futures import ThreadPoolExecutor

import casadi
import numpy as np
import pytest
from helpers import PLANAR, drive, post

from ccmpc_gym import (
    CCMPCCBF,
    Barrier,
    Forecast,
    KalmanForecaster,
    LinearDynamics,
    PredictiveFilter,
    Walls,
    unicycle,
)
from ccmpc_gym.planning.solvers import SOLVERS

COPIES = [lambda one: one, copy.copy, copy.deepcopy, lambda one: pickle.loads(pickle.dumps(one))]


@pytest.mark.slow
@pytest.mark.parametrize("solver", SOLVERS)
def test_threads_that_share_a_robot_and_constraints_get_their_own_answers(solver):
    robot, x = unicycle(0.1, ([0, -2], [1, 2]), radius=0.1), casadi.SX.sym("x", 3)
    shared = [Walls.from_polygon([(-2, -2), (2, -2), (2, 2), (-2, 2)]), Barrier(x, 1.5 - x[1])]
    pillar, steps = post(1, 0, radius=0.4), 150 if solver == "daqp" else 8

    def run(heading):
        safety = PredictiveFilter(robot, solver=solver, constraints=shared)
        return drive(safety, [0.3, 0, heading], lambda _: [1, 0], steps, pillar)[0].tolist()

    headings, interval = [0.1, 1.5, 3.0, -1.0], sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(4) as pool:
            together = list(pool.map(run, headings))
    finally:
        sys.setswitchinterval(interval)
    assert together == [run(heading) for heading in headings]


@pytest.mark.parametrize("copied", COPIES)
def test_arrays_of_robots_and_forecasts_are_read_only_in_every_copy(copied):
    robot, forecast = copied(PLANAR), copied(post(1, 1))
    arrays = robot.A, robot.B, robot.input_high, robot.state_low, robot.deceleration
    for array in (*arrays, forecast.semi_axes, forecast.covariances, forecast.rotations):
        with pytest.raises(ValueError, match="read-only"):
            array[...] = 0
        with pytest.raises(ValueError, match="WRITEABLE"):
            array.flags.writeable = True


def test_edited_centres_and_a_new_size_are_used():
    safety, forecast = PredictiveFilter(PLANAR, solver="daqp"), post(9, 0)
    assert safety.step([0, 0, 2, 0], forecast, [4, 0]).status == "passed"
    assert safety.step([0, 0, 2, 0], post(9, 0, radius=8), [4, 0]).status == "corrected"
    forecast.means[..., 0] = 2
    assert safety.step([0, 0, 2, 0], forecast, [4, 0]).status == "corrected"
    with pytest.raises(ValueError, match="shape"):
        safety.step([0, 0, 2, 0], forecast.moved(np.zeros((3, 2, 2))), [4, 0])
    with pytest.raises(ValueError, match="finite"):
        forecast.moved(np.nan * forecast.means)


@pytest.mark.parametrize("copied", COPIES)
@pytest.mark.parametrize(
    ("build", "names"),
    [
        (lambda: PLANAR, "radius A dt input_bounds state_high position_indices"),
        (lambda: unicycle(0.1, (-1, 1)), "radius dt integrator"),
        (
            lambda: PredictiveFilter(PLANAR, solver="daqp"),
            "gamma horizon dynamics settings constraints",
        ),
        (lambda: CCMPCCBF(solver="daqp"), "goal horizon settings"),
        (lambda: KalmanForecaster(0.1, 1), "radius dt jolt_sd"),
        (lambda: Forecast(np.zeros((1, 2, 2)), radii=1), "means semi_axes"),
    ],
)
def test_assigning_a_setting_raises(copied, build, names):
    owner = copied(build())
    for name in names.split():
        with pytest.raises(AttributeError, match="cannot be changed"):
            setattr(owner, name, 0.37)


def test_a_subclass_keeps_its_own_attributes():
    class Cart(LinearDynamics):
        def __init__(self):
            super().__init__([[1]], [[1]], [0], (-1, 1), radius=0.5)
            self.radius, self.input_bounds, self.dt = 0.5, (-1, 1), 0.1

    assert Cart().input_bounds == (-1, 1)
