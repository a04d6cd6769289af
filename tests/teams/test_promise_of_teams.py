"""Robots whose steps are promised do not touch, and from rest every step is promised.

The judge shares no code with the filter: its own equations, in small steps, and Shapely.
"""

from collections import deque
from functools import cache
from itertools import combinations

import numpy as np
import pytest
import shapely
from shapes import CART, outlines

import ccmpc_gym as cg
from ccmpc_gym.filtering.presets import PRESETS
from ccmpc_gym.filtering.team import core, standstill
from ccmpc_gym.filtering.team.paths import paths_of

DT, SUBSTEPS, SMALL_CART = 0.2, 20, 0.6 * CART
KINDS = "puck", "rover", "trolley", "cart", "base", "car"


@cache
def robot_of(kind):
    turning = [-0.4, -2], [1, 2]
    return {
        "puck": lambda: cg.double_integrator(2, DT, (-1.5, 1.5), radius=0.2),
        "trolley": lambda: cg.single_integrator(2, DT, (-2, 2), radius=0.1),
        "rover": lambda: cg.unicycle(DT, ([0, -2], [1, 2]), radius=0.3),
        "cart": lambda: cg.unicycle(DT, turning, footprint=SMALL_CART),
        "base": lambda: cg.unicycle(DT, turning, radius=0.2, max_input_rate=[1, 3]),
        "car": lambda: cg.bicycle(DT, ([-2, -1], [1, 1]), wheelbase=1, rear_length=0, radius=0.3),
    }[kind]()


def rate(kind, x, u):
    if kind in ("puck", "trolley"):
        return np.append(x[2:], u)
    speed, turn = (x[3], [x[3] * np.tan(u[1]), u[0]]) if kind == "car" else (u[0], u[1:])
    return np.array([speed * np.cos(x[2]), speed * np.sin(x[2]), *turn])


def flow(kind, state, control):
    states, h = [state], DT / SUBSTEPS
    for _ in range(SUBSTEPS):
        middle = states[-1] + h / 2 * rate(kind, states[-1], control)
        states.append(states[-1] + h * rate(kind, middle, control))
    return np.array(states)


def ramming(kind, state, target):
    way = target - state[:2]
    if kind in ("puck", "trolley"):
        return 9 * way
    return np.array([9, 3 * np.angle((way @ [1, 1j]) * np.exp(-1j * state[2]))])


def trial(seed, steps=30):
    """Gives the least room beyond the margin between promised robots, and the statuses."""
    generator = np.random.default_rng(seed)
    kinds = [KINDS[(seed + k // 2 * (1 + seed // 6)) % 6] for k in range(4)]
    robots, margin, delay = list(map(robot_of, kinds)), 0.1 * (seed % 3 == 1), 2 * (seed % 4 == 2)
    places = generator.permutation([(0, 0), (2, 0), (0, 2), (2, 2)]) + generator.random((4, 2)) / 3
    states = [np.pad(at, (0, one.state_dim - 2)) for at, one in zip(places, robots, strict=True)]
    room = cg.Walls([[(-1, -1), (3.3, -1)], [(-1, -1), (-1, 3.3)]])
    preset = "robust" if seed % 2 else list(PRESETS)[seed // 2 % 6]
    team = cg.TeamFilter(robots, preset, "daqp", constraints=room, margin=margin, delay=delay)
    under_way, reached = deque([np.zeros((4, 2))] * delay), np.zeros((4, 2))
    least, statuses = np.inf, []
    for _ in range(steps):
        targets = [states[k ^ 2][:2] + generator.normal(0, 0.1, 2) for k in range(4)]
        proposed = [
            ramming(*each).clip(robot.input_low, robot.input_high)
            for *each, robot in zip(kinds, states, targets, robots, strict=True)
        ]
        results = team.step(states, None, proposed)
        under_way.append(np.array([result.input for result in results]))
        most = np.array([[1, 3] if kind == "base" else [np.inf] * 2 for kind in kinds]) * DT
        reached += (under_way.popleft() - reached).clip(-most, most)
        bodies = [
            (outlines(SMALL_CART, path), 0)
            if kind == "cart"
            else (shapely.points(path[:, :2]), one.radius)
            for kind, one, path, result in zip(
                kinds, robots, map(flow, kinds, states, reached), results, strict=True
            )
            if result.status in ("passed", "corrected")
        ]
        for (one, radius), (other, its_radius) in combinations(bodies, 2):
            least = min(least, shapely.distance(one, other).min() - radius - its_radius - margin)
        states = [one.step(*each) for one, *each in zip(robots, states, reached, strict=True)]
        statuses += [result.status for result in results]
    return least, statuses


@pytest.mark.slow
def test_robots_that_ram_each_other_come_near_never_touch_and_always_have_a_promise():
    least, statuses = zip(*map(trial, range(12)), strict=True)
    assert 0 < min(least) < np.median(least) < 0.1
    assert set(np.ravel(statuses)) == {"passed", "corrected"}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_the_check_catches_robots_that_are_said_to_be_a_little_smaller(monkeypatch):
    def smaller(robots, spheres, radii, *rest):
        return paths_of(robots, spheres, radii - 0.02, *rest)

    monkeypatch.setattr(core, "paths_of", smaller)
    assert any(trial(seed)[0] < 0 for seed in range(12))


@pytest.mark.parametrize("must_stop", [True, False])
def test_in_a_full_room_it_takes_plans_that_end_at_rest_to_keep_the_promise(must_stop, monkeypatch):
    if not must_stop:
        monkeypatch.setattr(standstill, "_CREEP", 1e3)
    generator, corners = np.random.default_rng(0), np.array([(-1, -1), (4, -1), (4, 3), (-1, 3)])
    room = cg.Walls(np.stack([corners, np.roll(corners, 1, axis=0)], axis=1))
    team = cg.TeamFilter([robot_of("puck")] * 12, solver="daqp", constraints=room)
    states, statuses = [(x, y, 0, 0) for x in range(4) for y in range(3)], set()
    for proposed in generator.choice([-1.5, 1.5], (8, 12, 2)).repeat(7, axis=0):
        results = team.step(states, None, proposed)
        states = [result.states[1] for result in results]
        statuses |= {result.status for result in results}
    assert (statuses == {"passed", "corrected"}) == must_stop
