"""A robot in a batch does what it would do alone, bit for bit."""

import copy
import pickle

import casadi as ca
import numpy as np
import pytest
from helpers import PLANAR, post
from scipy.stats import special_ortho_group

from ccmpc_gym import (
    Barrier,
    BatchFilter,
    Forecast,
    PredictiveFilter,
    Walls,
    bicycle,
    double_integrator,
    single_integrator,
    unicycle,
)
from ccmpc_gym.batch import Subset, cheapest, repeated, where
from ccmpc_gym.filtering import groups
from ccmpc_gym.planning.problem import Search

COUNT = 5
ROBOTS = {
    "puck": double_integrator(2, 0.1, (-3, 3), state_bounds=(-4, 4), radius=0.2),
    "walker": single_integrator(2, 0.25, (-1, 1), radius=0.3, max_input_norm=1),
    "heavy": double_integrator(2, 0.05, (-1, 1)),
    "unicycle": unicycle(0.1, ([0, -2], [1.5, 2]), radius=0.2),
    "car": bicycle(0.2, ([-5, -0.7], [5, 0.7]), radius=0.2),
}


def own_obstacles(generator, step):
    """None, or up to four of any shape, with a forecast of any length."""
    count, points = generator.integers(-1, 5), generator.choice([2, 16, 40])
    if count < 0:
        return None
    starts = generator.normal((2, 0), 1, (count, 1, 2))
    means = starts + 0.05 * (step + np.arange(points))[:, None] * generator.normal(
        size=starts.shape
    )
    root = generator.normal(0, 0.02, (count, 1, 2, 2)) * (np.eye(2) if count % 2 else 1)
    spread = np.arange(points)[:, None, None] * root @ root.swapaxes(2, 3)
    turns = special_ortho_group.rvs(2, 4, generator)[:count]
    return Forecast(means, spread, radii=generator.uniform(0.1, 0.7, (count, 2)), rotations=turns)


def side_by_side(robot, steps, solver="daqp", **keywords):
    """The statuses. One robot has a wrong model, and another starts afresh halfway."""
    batch = BatchFilter(robot, COUNT, solver=solver, **keywords)
    alone = [PredictiveFilter(robot, solver=solver, **keywords) for _ in range(COUNT)]
    generator, statuses = np.random.default_rng(0), []
    states = generator.normal(0, 0.3, (COUNT, robot.state_dim))
    if robot.state_dim == 4:
        states[3, 3] = 3.95 if np.isfinite(robot.state_high).all() else 12
    for step in range(steps):
        seeds = [[row, step // 6] for row in range(COUNT)]
        forecasts = [own_obstacles(np.random.default_rng(seed), step) for seed in seeds]
        proposed = robot.input_high * generator.normal((0.8, 0), 0.3, (COUNT, 2))
        if step == steps // 2:
            batch.reset(np.arange(COUNT) == 2), alone[2].reset()
        together = batch.step(states, forecasts, proposed)
        for row, safety in enumerate(alone):
            own = safety.step(states[row], forecasts[row], proposed[row])
            for field, expected in zip(together, own, strict=True):
                np.testing.assert_array_equal(field[row], expected)
            states[row] = robot.step(states[row], own.input * (0.7 if row == 1 else 1))
        assert batch.model_error.tolist() == [safety.model_error for safety in alone]
        assert 0 <= batch.steps_ahead - max(safety.steps_ahead for safety in alone) <= 5  # a delay
        statuses += together.status.tolist()
    return set(statuses)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the model misses")
@pytest.mark.parametrize("preset", ["robust", "smooth"])
@pytest.mark.parametrize("name", ROBOTS)
def test_any_robot_among_obstacles_of_its_own(name, preset):
    assert side_by_side(ROBOTS[name], 30, preset=preset) >= {"passed", "corrected", "relaxed"}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the model misses")
@pytest.mark.parametrize(("solver", "steps"), [("daqp", 24), ("clarabel", 6), ("ipopt", 2)])
def test_with_walls_a_barrier_a_margin_and_a_delay(solver, steps):
    x, dots = ca.SX.sym("x", 4), np.linspace((-20, 1.5), (20, 1.5), 400)
    things = [Walls.from_points(dots), Walls([[(3, -9), (3, 9)]]), Barrier(x, x[1] + 1.5)]
    keywords = {"constraints": things, "margin": 0.1, "delay": 2}
    assert len(side_by_side(ROBOTS["puck"], steps, solver, **keywords)) > 1


@pytest.mark.filterwarnings("ignore:the model misses")
def test_a_batch_that_is_taken_in_parts(monkeypatch):
    monkeypatch.setattr(groups, "_ROBOTS_AT_ONCE", 1)
    assert "corrected" in side_by_side(ROBOTS["puck"], 8)


@pytest.mark.parametrize("radii", [0.9, [0.9], [[0.5], [1], [0.9]], [[[0.9, 0.8]]] * 3])
@pytest.mark.parametrize("own_spread", [False, True])
def test_one_forecast_for_the_batch_is_read_as_a_list_is(radii, own_spread):
    means = np.array([[2, 0.1], [9, 9], [2.0, -0.3]])[:, None, None].repeat(16, axis=2)
    spread = 1e-3 * np.arange(16)[None, :, None, None] * np.eye(2)
    spreads = spread * np.arange(1, 4)[:, None, None, None, None] if own_spread else [spread] * 3
    sizes = radii if np.ndim(radii) > 1 else [radii] * 3
    listed = [Forecast(*one[:2], radii=one[2]) for one in zip(means, spreads, sizes, strict=True)]
    whole = Forecast(means, spreads if own_spread else spread, radii=radii)
    results = [
        BatchFilter(PLANAR, 3, solver="daqp").step([[0, 0, 2, 0]] * 3, given, [[4, 0]] * 3)
        for given in (listed, whole, pickle.loads(pickle.dumps(whole)))
    ]
    assert results[0].status.tolist() == ["corrected", "passed", "corrected"]
    assert [one.shape for one in results[0]] == [(3, 2), (3,), (3, 15, 2), (3, 16, 4)]
    assert results[0].plan.tolist() == results[1].plan.tolist() == results[2].plan.tolist()


def test_radii_that_could_be_read_in_two_ways_are_refused():
    with pytest.raises(ValueError, match=r"shape \(2, 2, 1\)"):
        Forecast(np.zeros((2, 2, 16, 2)), radii=[[1, 2], [3, 4]])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"states": np.zeros((3, 4))}, r"states must have shape \(2, 4\)"),
        ({"proposed": [[0, 0], [0, np.nan]]}, "must be finite"),
        ({"forecasts": [None]}, "2 robots, but the forecasts are for 1"),
        ({"forecasts": Forecast(np.zeros((3, 1, 16, 2)), radii=1)}, "are for 3"),
        ({"forecasts": [None, post(1, 2, 3)]}, "means must have shape"),
        ({"forecasts": [None, np.zeros((1, 16, 2))]}, "must be a Forecast"),
        ({"forecasts": [None, Forecast(np.zeros((2, 1, 16, 2)), radii=1)]}, "one robot's"),
        ({"constraints": Walls.from_points([[1, 2, 3]], 0.1)}, "in 3D"),
    ],
)
def test_a_refused_step_changes_nothing(change, message):
    good = {"states": [[0, 0, 2, 0]] * 2, "forecasts": post(2, 0.1), "proposed": [[4, 0]] * 2}
    safety = BatchFilter(PLANAR, 2, solver="daqp", delay=1)
    safety.step(**good)
    untouched = copy.deepcopy(safety)
    with pytest.raises(ValueError, match=message):
        safety.step(**good | change)
    assert safety.step(**good).plan.tolist() == untouched.step(**good).plan.tolist()


def test_a_bad_count_or_mask_is_refused():
    for count in (0, 2.5, 10**7):
        with pytest.raises(ValueError, match="count must be a whole number"):
            BatchFilter(PLANAR, count)
    for mask in ([0, 1], [True]):
        with pytest.raises(ValueError, match="mask must be 2 booleans"):
            BatchFilter(PLANAR, 2, solver="daqp").reset(mask)


def test_subsets_take_and_put_rows_and_share_the_rest():
    value, odd = Search("shared", np.arange(4), None), where(np.arange(4) % 2)
    assert where(np.zeros(3)) is None
    assert odd.of(value).any_safe == "shared" and odd.of(value)[1].tolist() == [1, 3]
    assert odd.put(value, Search("other", np.array([7, 8]), None))[1].tolist() == [0, 7, 2, 8]
    assert value[1].tolist() == [0, 1, 2, 3]
    assert odd.then(Subset(np.array([1]))).indices.tolist() == [3]
    assert repeated(2, 3).indices.tolist() == [0, 0, 0, 1, 1, 1]
    assert cheapest(np.array([5, 4, 6, 1, 3, 1]), 2, keep=2).indices.tolist() == [1, 0, 3, 5]
