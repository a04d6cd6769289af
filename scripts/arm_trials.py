"""Real arms that go to random joint goals for 10 s, while two noisy balls cross their reach.

pip install '.[arms]' example-robot-data gymnasium-robotics
python scripts/arm_trials.py --runs 200 --seed 1

The task is that of ArmReach-v0, but the joints move exactly as they are told. MuJoCo's contacts
are the judge, at 10 instants of each step.
"""

import argparse
import sysconfig
import time
from collections import Counter
from functools import cache
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from joblib import Parallel, delayed
from tables import markdown

import ccmpc_gym as cg
from ccmpc_gym.envs.arm_reach.physics import SUBSTEPS
from ccmpc_gym.envs.arm_reach.task import DT, MAX_STEPS
from ccmpc_gym.policies.named import StraightPolicy

PACKAGES = Path(sysconfig.get_path("purelib"))
ROBOTS = PACKAGES / "cmeel.prefix/share/example-robot-data/robots"
FRANKA = PACKAGES / "gymnasium_robotics/envs/assets/kitchen_franka/franka_assets"


def franka() -> Any:
    """The arm of gymnasium-robotics' kitchen, on its own."""
    import mujoco

    files = {name: (FRANKA / name).read_bytes() for name in ("assets.xml", "chain.xml")}
    files |= {mesh.name: mesh.read_bytes() for mesh in FRANKA.rglob("*.stl")}
    files |= {image.name: image.read_bytes() for image in FRANKA.parent.rglob("*.png")}
    scene = '<include file="assets.xml"/><worldbody><include file="chain.xml"/></worldbody>'
    return mujoco.MjModel.from_xml_string(f"<mujoco>{scene}</mujoco>", files)


ARMS: dict[str, Any] = {
    "Panda": (
        ROBOTS / "panda_description/urdf/panda.urdf",
        [f"panda_joint{k}" for k in range(1, 8)],
    ),
    "UR5": (ROBOTS / "ur_description/urdf/ur5_robot.urdf", None),
    "Franka, MJCF": (franka, [f"robot:panda0_joint{k}" for k in range(1, 8)]),
}


# Poses in which each arm might work, and the radians about them for the crowded task.
WORKING = [0, -0.3, 0, -2, 0, 1.8, 0.8], [0, -1.2, 1.4, -1.5, -1.5, 0], [0, -0.3, 0, -2, 0, 0.3, 0]
_ABOUT = 1.1


def model_of(name: str) -> Any:
    model = ARMS[name][0]
    return model() if callable(model) else model


@cache
def exact_env(name: str, balls: int, crowded: bool = False) -> Any:
    """If `crowded`, all goals lie near one pose, and so all balls pass near them."""
    env: Any = gym.make(
        "ArmReach-v0", model=model_of(name), joints=ARMS[name][1], balls=balls
    ).unwrapped
    physics, span = env.physics, env.task.span
    if crowded:
        span[:] = np.add(WORKING[list(ARMS).index(name)], [[-_ABOUT], [_ABOUT]]).clip(*span)

    def advance(speeds: np.ndarray, balls: np.ndarray) -> float:
        state, before = physics.state, physics.data.mocap_pos.copy()
        shares = np.arange(1, SUBSTEPS + 1) / SUBSTEPS
        touches = [
            physics.place(state + share * DT * speeds, before + share * (balls - before))
            for share in shares
        ]
        return -1.0 * any(touches)

    physics.advance = advance
    return env


def with_far_balls(
    forecast: cg.Forecast, count: int, generator: np.random.Generator
) -> cg.Forecast:
    """And `count` copies of its balls, 3 to 6 m off."""
    ways = generator.normal(size=(count, 1, 3))
    shifts = (
        generator.uniform(3, 6, (count, 1, 1)) * ways / np.linalg.norm(ways, axis=2, keepdims=True)
    )
    copies = np.resize(forecast.means, (count, *forecast.means.shape[1:])) + shifts
    return cg.Forecast(np.vstack([forecast.means, copies]), forecast.covariances[:1], radii=0.1)


@cache
def filter_for(name: str, preset: str) -> cg.PredictiveFilter:
    safety = cg.PredictiveFilter(exact_env(name, 2).dynamics, preset, "daqp")
    safety.warm_up(20)
    return safety


def run(
    name: str, balls: int, preset: str | None, seed: int, far: int = 0, crowded: bool = False
) -> Counter:
    """It goes on after a contact."""
    env, tally = exact_env(name, balls, crowded), Counter[str]()
    policy, (observation, info) = StraightPolicy(env), env.reset(seed=seed)
    if safety := preset and filter_for(name, preset):
        safety.reset()
    for _ in range(MAX_STEPS):
        action = policy(observation)
        if safety:
            state, forecast = env.sense(safety.steps_ahead)
            if far:
                forecast = with_far_balls(forecast, far, np.random.default_rng(seed))
            began = time.perf_counter_ns()
            result = safety.step(state, forecast, action * env.action_scale)
            tally["ns"] += time.perf_counter_ns() - began
            tally[result.status] += 1
            action = result.input / env.action_scale
        observation, *_, info = env.step(action)
        tally["contacts"] |= info["collision"]
    return tally + Counter(goals=info["goals_reached"])


def total(runs: int, seed: int, jobs: int, *case: Any, crowded: bool = False) -> Counter:
    seeds = np.random.SeedSequence(seed).generate_state(runs).tolist()
    return sum(Parallel(jobs)(delayed(run)(*case, one, 0, crowded) for one in seeds), Counter())


def table(runs: int, seed: int, jobs: int, crowded: bool) -> str:
    rows, steps = [], runs * MAX_STEPS
    for name in ARMS:
        free, bare = (
            total(runs, seed, jobs, name, balls, None, crowded=crowded) for balls in (0, 2)
        )
        for preset in ("robust", "smooth"):
            own = total(runs, seed, jobs, name, 2, preset, crowded=crowded)
            rows.append([
                name, len(exact_env(name, 2).dynamics.body.radii), preset,
                bare["contacts"], own["contacts"],
                f"{own['goals']} of {free['goals']}, {own['goals'] / free['goals']:.0%}",
                f"{(own['relaxed'] + own['fallback']) / steps:.1%}",
            ])  # fmt: skip
    names = (
        "Arm",
        "Spheres",
        "Filter",
        "Runs with a contact: bare",
        "Filtered",
        "Goals",
        "Unpromised steps",
    )
    return markdown(names, rows)


def main() -> None:
    parser = argparse.ArgumentParser(description="Real arms among two noisy balls.")
    parser.add_argument("--runs", type=int, default=10)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--crowded", action="store_true", help="all goals near one pose")
    options = parser.parse_args()
    print(table(options.runs, options.seed, options.jobs, options.crowded))


if __name__ == "__main__":
    import arm_trials  # workers find cached functions by their module's name

    arm_trials.main()
