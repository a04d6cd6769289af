"""A promised step never touches anything, by a check that shares no code with the filter."""

from dataclasses import dataclass

import casadi
import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.signal import cont2discrete
from scipy.stats import special_ortho_group

from ccmpc_gym import (
    Barrier,
    ControlAffineDynamics,
    Forecast,
    LinearDynamics,
    PredictiveFilter,
    Walls,
    double_integrator,
)
from ccmpc_gym.constraints.chance import constraint
from ccmpc_gym.filtering.presets import PRESETS

ROBOTS = ("point mass", "lagging", "euler", "clamped", "drag", "unicycle", "euler unicycle", "car")
STEPS, SWEEP = 25, np.linspace(0, 1, 401)
ACCURACY = 1e-7  # of this check's own integration


@dataclass(frozen=True)
class Trial:
    robot: str
    dim: int
    dt: float
    preset: str
    gamma: float
    zeta: float
    horizon: int | None  # None leaves the look-ahead to the filter
    seed: int
    solver: str = "daqp"
    margin: float = 0.0


trials = st.builds(
    Trial,
    robot=st.sampled_from(ROBOTS),
    dim=st.sampled_from([2, 3]),
    dt=st.sampled_from([0.02, 0.1, 0.25, 0.5]),
    preset=st.sampled_from(list(PRESETS)),
    gamma=st.floats(0.1, 1),
    zeta=st.sampled_from([0, 0.03]),
    horizon=st.none() | st.integers(2, 15),
    margin=st.sampled_from([0, 0.15]),
    seed=st.integers(0, 2**32),
)


def drift_and_gain(kind, dim, clamp):
    """`dx/dt = drift(x) + gain(x) u`, for numbers or symbols."""
    pushed = np.vstack([np.zeros((dim, dim)), np.eye(dim)])
    if "unicycle" in kind:
        return lambda x: 0 * x, lambda x: casadi.blockcat(
            [[casadi.cos(x[2]), 0], [casadi.sin(x[2]), 0], [0, 1]]
        )
    if kind == "car":
        return lambda x: casadi.vertcat(
            x[3] * casadi.cos(x[2]), x[3] * casadi.sin(x[2]), 0, 0
        ), lambda x: pushed
    rates = {
        "clamped": lambda v: (casadi.fmin(casadi.fmax(v, -clamp), clamp), 0 * v),
        "drag": lambda v: (v, -0.3 * v * casadi.norm_2(v)),
        "lagging": lambda v: (v, -v / clamp),
    }
    rate = rates.get(kind, lambda v: (v, 0 * v))
    return lambda x: casadi.vertcat(*rate(x[dim:])), lambda x: pushed


def make_robot(trial, generator):
    """The filter's model, and the states along one step as the model means them."""
    kind, dt = trial.robot, trial.dt
    dim = 2 if "unicycle" in kind or kind == "car" else trial.dim
    size, push = 3 if "unicycle" in kind else 2 * dim, generator.uniform(1, 5)
    limits = np.append(generator.uniform(1, 4, dim), np.full(size - dim, np.inf))
    body = {"radius": generator.choice([0, 0.05, 0.3]), "state_bounds": (-limits, limits)}
    body["max_input_norm"] = push if trial.horizon is None and trial.seed % 2 else None
    drift, gain = drift_and_gain(kind, dim, generator.uniform(0.1, 1.5))
    x, u = casadi.SX.sym("x", size), casadi.SX.sym("u", dim)
    rate = casadi.Function("rate", [x, u], [drift(x) + gain(x) @ u])
    if kind == "point mass":
        robot = double_integrator(dim, dt, (-push, push), **body)
    elif kind in ("lagging", "euler"):
        A, B = (casadi.evalf(casadi.jacobian(rate(x, u), one)).full() for one in (x, u))
        A, B, *_ = cont2discrete((A, B, np.eye(size), 0), dt, "zoh" if kind == "lagging" else kind)
        robot = LinearDynamics(A, B, range(dim), (-push, push), **body)
    else:
        how = "euler" if "euler" in kind else "rk4"
        robot = ControlAffineDynamics(
            x, drift(x), gain(x), dt, range(dim), (-push, push), integrator=how, **body
        )

    def along(state, control):
        following = robot.step(state, control)
        chord = state + SWEEP[:, None] * (following - state)
        if "euler" in kind:
            return [chord]
        flow = solve_ivp(
            lambda _, at: rate(at, control).full().ravel(), (0, dt), state, t_eval=dt * SWEEP,
            rtol=1e-9, atol=1e-10, max_step=dt / 4,
        )  # fmt: skip
        return [flow.y.T, chord]

    return robot, along


class World:
    """Thin and fast obstacles, walls and a barrier, around a robot at the origin."""

    def __init__(self, trial, robot, generator):
        dim, count = robot.dim, generator.integers(1, 4)
        self.robot, self.dt, self.radius = robot, trial.dt, robot.radius + trial.margin
        self.axes = np.exp(generator.uniform(np.log(0.01), 0, (count, dim)))
        self.turns = special_ortho_group.rvs(dim, count + 1, generator)[1:]
        self.speeds = generator.normal(size=(count, dim)) * generator.choice([0, 1, 6], (count, 1))
        meet = generator.uniform(3, STEPS, (count, 1)) * trial.dt
        self.centres = generator.normal(0, 0.7, (count, dim)) - meet * self.speeds
        self.noise = generator.choice([0, 0, 0.05]) * trial.dt**2 * np.eye(dim)
        self.walls = generator.normal(0, 1, (3, 1, 2)) + generator.normal(0, 1, (3, 2, 2))
        self.thickness = generator.choice([0, 0.1])
        self.slab, self.tether = generator.uniform(0.3, 2, 2)
        x = casadi.SX.sym("x", robot.state_dim)
        self.barred = generator.random() < 0.4
        self.constraints = [Walls(self.walls, self.thickness)] * int(generator.random() < 0.6)
        self.walled = bool(self.constraints)
        self.constraints += [Barrier(x, self.h(x, casadi.exp))] * int(self.barred)
        self.directions = generator.normal(size=(300, dim))

    def h(self, x, exp=np.exp):
        thin = 0.5 - exp(-(((x[0] - self.slab) / 0.01) ** 2))
        return [thin, (1 + self.tether) ** 2 - x[0] ** 2 - x[1] ** 2]

    def forecast(self, step, horizon):
        times = self.dt * (step + np.arange(horizon + 1))[:, None]
        spread = np.arange(horizon + 1)[None, :, None, None] * self.noise
        means = self.centres[:, None] + self.speeds[:, None] * times
        return Forecast(means, spread, radii=self.axes, rotations=self.turns)

    def touched(self, step, states, keep_bounds):
        """The name of something that the swept `states` touch."""
        robot, times = self.robot, self.dt * (step + SWEEP)[:, None]
        points = states[:, : robot.dim]
        for centre, speed, axes, turn in zip(
            self.centres, self.speeds, self.axes, self.turns, strict=True
        ):
            offsets = (points - centre - speed * times) @ turn
            skin = self.directions / np.linalg.norm(self.directions, axis=1)[:, None]
            near = offsets[np.linalg.norm(offsets, axis=1) < axes.max() + self.radius]
            body = np.vstack([0 * skin[:1], self.radius * skin[: 300 * (self.radius > 0)]])
            if (((near[:, None] + body) / axes) ** 2).sum(axis=2).min(initial=1) < 1:
                return "an obstacle"
        for start, end in self.walls if self.walled else ():
            span, offsets = end - start, points[:, :2] - start
            along, side = offsets @ span / (span @ span), offsets @ (span[::-1] * [1, -1])
            gaps = np.linalg.norm(offsets - along.clip(0, 1)[:, None] * span, axis=1)
            crosses = (
                (side[1:] * side[:-1] < 0)
                & (np.abs(along[1:] - 0.5) < 0.5)
                & (np.abs(along[:-1] - 0.5) < 0.5)
            )
            if gaps.min() < self.thickness + self.radius or crosses.any():
                return "a wall"
        if self.barred and np.min(self.h(states.T)) < -100 * ACCURACY:
            return "the barrier"
        if keep_bounds and (np.abs(states) > robot.state_high + ACCURACY).any():
            return "a bound"
        return None


def broken_promises(trial):
    """What was touched on a promised step, and the status of each step."""
    generator = np.random.default_rng(trial.seed)
    robot, along = make_robot(trial, generator)
    world, state = World(trial, robot, generator), np.zeros(robot.state_dim)
    horizon = {} if trial.horizon is None else {"horizon": trial.horizon}
    safety = PredictiveFilter(
        robot, trial.preset, trial.solver, constraints=world.constraints,
        gamma=trial.gamma, zeta=trial.zeta, margin=trial.margin, **horizon,
    )  # fmt: skip
    broken, statuses = [], []
    for step in range(STEPS):
        if step % 8 == 0:
            proposed = robot.input_high * generator.normal(0, 1, robot.input_dim).clip(-1, 1)
        result = safety.step(state, world.forecast(step, safety.steps_ahead), proposed)
        statuses.append(result.status)
        if result.status in ("passed", "corrected"):
            for states in along(state, result.input):
                broken += filter(None, [world.touched(step, states, safety.settings.keep_bounds)])
        state = robot.step(state, result.input)
    return broken, statuses


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the status has been", "ignore:horizon=")
@settings(max_examples=120, derandomize=True, deadline=None, database=None)
@given(trials)
def test_no_promised_step_touches_anything(trial):
    assume((trial.robot, trial.preset, trial.horizon) != ("euler", "one-step", None))  # refused
    assert broken_promises(trial)[0] == []


def plain_trials():
    return [Trial(kind, 2, 0.25, "robust", 0.9, 0, 8, seed) for seed, kind in enumerate(2 * ROBOTS)]


@pytest.mark.slow
def test_the_trials_are_mostly_promised_and_often_corrected():
    statuses = [status for trial in plain_trials() for status in broken_promises(trial)[1]]
    assert statuses.count("corrected") > 0.25 * len(statuses) > statuses.count("relaxed")


@pytest.mark.slow
def test_the_check_catches_a_filter_that_tests_only_the_samples(monkeypatch):
    def at_samples_only(self, robots, motion, candidates):
        offsets = motion.knots[:, None, : 2 * self.slack_count + 1 : 2, 0] - self.centres[robots]
        squares = np.einsum("bmsi,msij,bmsj->bms", offsets, self.ellipsoids.shapes[0, 0], offsets)
        return candidates & (squares.min(axis=(1, 2)) >= 1)

    monkeypatch.setattr(constraint.ChanceConstraint, "check", at_samples_only)
    assert any("an obstacle" in broken_promises(trial)[0] for trial in plain_trials())
