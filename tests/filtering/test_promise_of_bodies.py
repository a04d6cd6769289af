"""A promised step touches nothing with any part of a body, however it turns within the step.

The judges share no code with the filter: SciPy's integrator with Shapely, and MuJoCo's contacts.
"""

from functools import cache

import mujoco
import numpy as np
import pytest
import shapely
from scipy.integrate import solve_ivp
from shapes import CART, CRANE, FORKLIFT, crane, mjcf, outlines, posed

import ccmpc_gym as cg
from ccmpc_gym.constraints.contacts import constraint as contacts
from ccmpc_gym.filtering.presets import PRESETS
from ccmpc_gym.robots.bodies.sweep import SweptSpheres
from ccmpc_gym.robots.motion import Motion

pytestmark = pytest.mark.filterwarnings("ignore")
PROMISED, SWEEP = ("passed", "corrected"), np.linspace(0, 1, 101)


@cache
def vehicle(is_car, dt, is_forklift):
    outline = FORKLIFT if is_forklift else CART
    if is_car:
        return cg.bicycle(
            dt, ([-2, -1], [2, 1]), wheelbase=0.8, rear_length=0, footprint=outline
        ), outline
    return cg.unicycle(dt, ([-1, -4], [1, 4]), footprint=outline), outline


def flow(state, control, dt):
    def rate(_, x):
        if len(x) == 3:
            return [control[0] * np.cos(x[2]), control[0] * np.sin(x[2]), control[1]]
        return [
            x[3] * np.cos(x[2]),
            x[3] * np.sin(x[2]),
            x[3] * np.tan(control[1]) / 0.8,
            control[0],
        ]

    return solve_ivp(rate, (0, dt), state, t_eval=dt * SWEEP, rtol=1e-9, atol=1e-10).y.T


def vehicle_trial(seed):
    """Among thin poles, half of which move. Gives the broken promises, and the statuses."""
    generator, dt = np.random.default_rng(seed), (0.25, 0.6)[seed % 2]
    robot, outline = vehicle(seed % 4 == 3, dt, seed % 8 == 4)
    poles = generator.uniform(1.5, 2.5, 10) * np.exp(2j * np.pi * generator.random(10))
    poles = np.column_stack([poles.real, poles.imag])
    speeds = generator.normal(0, 0.3, (10, 2)) * (np.arange(10) >= 5)[:, None]
    preset, margin = list(PRESETS)[seed % 6], generator.choice([0, 0.1])
    walls = cg.Walls.from_points(poles[:5])
    safety = cg.PredictiveFilter(
        robot, preset, "daqp", constraints=walls, horizon=3, gamma=1, zeta=0, margin=margin
    )
    state, broken, statuses = np.zeros(robot.state_dim), 0, []
    for step in range(14):
        if step % 3 == 0:
            proposed = robot.input_high * generator.choice([-1, 0.5, 1, 1], 2)
        forecast = cg.Forecast(
            poles[5:, None] + dt * (step + np.arange(4))[:, None] * speeds[5:, None], radii=1e-3
        )
        result = safety.step(state, forecast, proposed)
        following, places = (
            robot.step(state, result.input),
            shapely.points(poles[:, None] + dt * (step + SWEEP)[:, None] * speeds[:, None]),
        )
        for states in (flow(state, result.input, dt), np.linspace(state, following, len(SWEEP))) * (
            result.status in PROMISED
        ):
            broken += shapely.distance(outlines(outline, states), places).min() <= margin
        state = following
        statuses.append(result.status)
    return broken, statuses


def arm_trial(seed):
    """Among small balls and a thin rod, by its floor and its table."""
    generator, dt = np.random.default_rng(seed), (0.1, 0.5)[seed % 2]
    balls, speeds = (
        generator.uniform([-0.9, -0.9, 0.2], [0.9, 0.9, 1], (6, 3)),
        generator.normal(0, 0.1, (6, 3)),
    )
    things = (
        '<geom type="capsule" fromto="-0.6 0 0 -0.6 0 2" size="0.002"/>'
        + 6 * '<body mocap="true"><geom size="0.01"/></body>'
    )
    model, robot = mjcf(CRANE.replace("</worldbody>", things + "</worldbody>")), crane(dt)
    rod = cg.Walls([[(-0.6, 0, 0), (-0.6, 0, 2)]], 0.002)
    safety = cg.PredictiveFilter(
        robot, list(PRESETS)[seed // 2 % 6], "daqp", constraints=rod, horizon=3, gamma=1, zeta=0
    )
    state, broken, statuses = np.array([-1.5, 0, 0.1, 0, 0]), 0, []
    data = posed(model, state)
    for step in range(20):
        if step % round(1.2 / dt) == 0:
            proposed = robot.input_high * generator.choice([-1, 1], 5)
        forecast = cg.Forecast(
            balls[:, None] + dt * (step + np.arange(4))[:, None] * speeds[:, None], radii=0.01
        )
        result = safety.step(state, forecast, proposed)
        for share in SWEEP if result.status in PROMISED else ():
            data.qpos[:], data.mocap_pos[:] = (
                state + share * dt * result.input,
                balls + (step + share) * dt * speeds,
            )
            mujoco.mj_kinematics(model, data)
            mujoco.mj_collision(model, data)
            broken += data.ncon
        state = robot.step(state, result.input)
        statuses.append(result.status)
    return broken, statuses


@pytest.mark.slow
@pytest.mark.parametrize("trial", [vehicle_trial, arm_trial])
def test_no_promised_step_touches_anything_and_many_are_corrected(trial):
    broken, statuses = zip(*map(trial, range(24)), strict=True)
    statuses = np.concatenate(statuses)
    assert not any(broken)
    assert (statuses == "corrected").mean() > 0.25 > (statuses == "relaxed").mean()


@pytest.mark.slow
@pytest.mark.parametrize("trial", [vehicle_trial, arm_trial])
def test_the_check_catches_spheres_that_are_moved_along_their_chords(trial, monkeypatch):
    def along_chords(self, states, chords=0):
        knots = self.centres_at(states.knots)
        knots[:, 1::2] = (knots[:, :-1:2] + knots[:, 2::2]) / 2
        return Motion(knots, 0 * knots)

    monkeypatch.setattr(SweptSpheres, "sweep", along_chords)
    assert any(trial(seed)[0] for seed in range(1, 48, 2))


def test_the_check_catches_an_arm_that_is_tested_only_at_its_samples(monkeypatch):
    def at_samples(self, robots, motion, candidates):
        return candidates & [(self.contacts.gaps(knots[::2]) > 0).all() for knots in motion.knots]

    monkeypatch.setattr(contacts._NoContact, "check", at_samples)
    assert any(arm_trial(seed)[0] for seed in range(1, 48, 2))
