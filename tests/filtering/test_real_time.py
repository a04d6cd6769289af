"""`time_limit` and `warm_up`. A made-up clock stands for the time."""

import itertools

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence
from helpers import PLANAR, cruise, drive, post, promised

from ccmpc_gym import PredictiveFilter, SafetyFilter, VectorSafetyFilter, compiled
from ccmpc_gym.planning import problem, settings
from ccmpc_gym.planning.solvers import SOLVERS, daqp_qp


@pytest.mark.parametrize("solver", SOLVERS)
def test_with_no_time_at_all_the_best_checked_plan_is_taken_and_its_status_is_true(
    solver, readable_margins
):
    safety, obstacle = PredictiveFilter(PLANAR, solver=solver, time_limit=0), post(3, 0.1)
    state, statuses = np.zeros(4), []
    for _ in range(40):
        result = safety.step(state, obstacle, cruise(2, 0)(state))
        state, statuses = PLANAR.step(state, result.input), [*statuses, result.status]
        assert np.hypot(*(state[:2] - [3, 0.1])) > 1
        if promised([result.status]) and safety.steps_ahead == 15:
            assert readable_margins(result.states[:, :2], obstacle, safety.settings).min() >= 0
    assert {"passed", "corrected"} <= set(statuses) and "fallback" not in statuses


def test_out_of_time_inside_an_obstacle_is_no_promise_and_leads_out():
    safety = PredictiveFilter(PLANAR, solver="daqp", time_limit=0)
    states, statuses = drive(safety, [0.3, 0, 0, 0], lambda _: [-4, 0], 10, post(0, 0))
    assert statuses[:3] == ["relaxed"] * 3 and np.hypot(*states[-1, :2]) > 1


@pytest.mark.parametrize("limit", [0.5, 1.5])
def test_no_solve_starts_after_the_limit(limit, monkeypatch):
    solves, minimise = [], daqp_qp.DAQP.minimise

    def one_second_each(solver, qp, seconds):
        solves.append(seconds)
        return minimise(solver, qp, seconds)

    monkeypatch.setattr(daqp_qp.DAQP, "minimise", one_second_each)
    for module in (problem, settings):
        monkeypatch.setattr(module, "running_time", lambda: len(solves))
    PredictiveFilter(PLANAR, solver="daqp", time_limit=limit).step([0] * 4, post(0.2, 0), [4, 0])
    assert solves == list(np.arange(limit, 0, -1))


def test_an_ample_limit_changes_nothing_and_a_bad_one_is_refused():
    runs = [
        drive(PredictiveFilter(PLANAR, solver="daqp", **own), [0] * 4, cruise(2, 0), 30, post(3, 0))
        for own in ({}, {"time_limit": 1000})
    ]
    assert runs[0][0].tolist() == runs[1][0].tolist()
    for bad in (-1, "fast", float("nan"), True):
        with pytest.raises(ValueError, match="time_limit, in seconds"):
            PredictiveFilter(PLANAR, time_limit=bad)


def test_compiling_is_left_out_of_the_running_time(monkeypatch):
    ticks = itertools.count()
    monkeypatch.setattr(compiled, "_spent", type(compiled._spent)())
    monkeypatch.setattr(compiled.time, "perf_counter", lambda: next(ticks))
    began = compiled.running_time()
    with compiled.compiling():
        for _ in range(100):
            with compiled.compiling():
                next(ticks)
    assert compiled.running_time() - began == 2


@pytest.mark.parametrize(
    "make",
    [
        lambda: SafetyFilter(gym.make("CrowdCrossing-v0", detector_noise=0.05), solver="daqp"),
        lambda: VectorSafetyFilter(gym.make_vec("MovingObstacles-v0", 3), solver="daqp"),
    ],
)
def test_warming_up_changes_no_result_even_within_an_episode(make):
    runs = []
    for env, warms in ((make(), False), (make(), True)):
        runs.append([env.reset(seed=1)])
        for step in range(20):
            if warms and step == 9:
                env.warm_up(obstacles=5)
            runs[-1].append(env.step(np.full(env.action_space.shape, 0.6)))
    assert data_equivalence(*runs, exact=True)
    with pytest.raises(ValueError, match="obstacles must be a whole number"):
        env.warm_up(-1)


AFTER_WARMING_UP = """
import warnings, casadi, gymnasium as gym, numpy as np, ccmpc_gym as cg
from ccmpc_gym import compiled
from ccmpc_gym.filtering.look_ahead import Level
from ccmpc_gym.planning.solvers import daqp_qp

def forbid():
    def late(*given): print("late:", given[0], flush=True); raise SystemExit(1)
    compiled._load_or_compile = daqp_qp._Workspace = Level.__init__ = late

warnings.simplefilter("ignore")
generator = np.random.default_rng(0)
"""
SCENES = {
    "crowd": """
env = gym.make("CrowdCrossing-v0", detector_ids=False, detector_noise=0.05, detector_false=0.3)
env = cg.SafetyFilter(env, solver="daqp", margin=0.2)
env.warm_up(obstacles=30), forbid()
print(cg.evaluate(lambda seen: seen[4:6], lambda: env, 3).episodes)
""",
    "fleet": """
flaws = {"motor_lag": 0.1, "delay": 1}
envs = gym.make_vec("MovingObstacles-v0", 9, max_steps=40, start=(4.99, 0, 0), **flaws)
envs = cg.VectorSafetyFilter(envs, solver="daqp", delay=1)
envs.warm_up(obstacles=2), forbid(), envs.reset(seed=0)
for _ in range(60):
    seen, *_ = envs.step(generator.uniform(-1, 1, (9, 3)))
""",
    "lidar": """
robot, angles = cg.unicycle(0.1, ([-0.3, -2], [1, 2]), radius=0.2), np.linspace(-2, 2, 300)
safety = cg.PredictiveFilter(robot, solver="daqp", margin=0.1)
safety.warm_up(obstacles=1), forbid()
scans, state, reached = cg.ScanMap(3), np.zeros(3), np.zeros(2)
for step in range(70):
    ranges = np.float32((4 - state[0]) / np.cos(state[2] + angles).clip(1e-9))
    scans.update(state, np.where((step > 60) & (angles > 1.9), 0.1, ranges), angles)
    walker = cg.Forecast(np.full((1, 9, 2), 2.0), radii=0.3)
    result = safety.step(state, walker, [1, 0], constraints=[scans.walls()])
    safety.explain()
    reached += np.clip(result.input - reached, -0.08, 0.08)
    state = robot.step(state, reached)
""",
    "rover": """
robot, x = cg.bicycle(0.1, ([-1, -0.6], [1, 0.6]), radius=0.2), casadi.SX.sym("x", 4)
safety, state = cg.PredictiveFilter(robot, solver="daqp"), np.array([0, 0, 0, 14.0])
safety.warm_up(obstacles=6), forbid()
for step in range(25):
    paths = state[:2] + generator.normal(0, 4, (step % 7, 1, 2)).repeat(9, axis=1)
    scan = cg.Walls.from_points(state[:2] + generator.normal(9, 2, (20 * step, 2)))
    added = [scan, cg.Barrier(x, 50 - x[1])]
    result = safety.step(state, cg.Forecast(paths, radii=[(1, 0.3)]), [1, 0], constraints=added)
    state = robot.step(state, result.input) + 0.01
""",
}


@pytest.mark.slow
@pytest.mark.parametrize("scene", SCENES)
def test_after_warming_up_no_step_compiles_or_builds(scene, python):
    assert "late" not in python("-c", AFTER_WARMING_UP + SCENES[scene])


def test_after_warming_up_a_full_garbage_collection_has_little_to_go_through(python):
    program = """
import gc, ccmpc_gym as cg
safety = cg.PredictiveFilter(cg.double_integrator(2, 0.1, (-4, 4)), solver="daqp")
before = len(gc.get_objects())
safety.warm_up(obstacles=1)
print(len(gc.get_objects()) / before)
"""
    assert float(python("-c", program)) < 0.01
