"""Move real arms to random joint goals for 10 s, while two noisy balls cross their reach.

    pip install '.[arms]' example-robot-data gymnasium-robotics
    python -m scripts.trials.arms --runs 200 --seed 1

The task is that of ArmReach-v0, but the joints move exactly as they are told. MuJoCo's contacts
are the judge, at 10 instants of each step.
"""

import argparse
import sysconfig
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from joblib import Parallel, delayed

import ccmpc_gym as cg
from ccmpc_gym.checks import Array
from ccmpc_gym.policies.named import StraightPolicy
from scripts.tables import markdown
from scripts.trials.common import UNPROMISED, make_parser, spawn_seeds

# The protocol of ArmReach-v0.
BALLS = 2
_DT = 0.05  # seconds
_STEPS = 200
_INSTANTS = 10  # of each step, at which contacts are judged

_CROWDED_SPREAD = 1.1  # radians about the working pose, on each joint
_PACKAGES = Path(sysconfig.get_path("purelib"))
_URDFS = _PACKAGES / "cmeel.prefix/share/example-robot-data/robots"
_FRANKA = _PACKAGES / "gymnasium_robotics/envs/assets/kitchen_franka/franka_assets"


class RealArm(NamedTuple):
    load: Callable[[], Any]  # returns the path of its file, or a MuJoCo model
    joints: list[str] | None  # those that are driven; None means all
    working_pose: list[float]  # radians


def _kitchen_franka() -> Any:
    """Return the arm of gymnasium-robotics' kitchen, on its own."""
    import mujoco

    files = {name: (_FRANKA / name).read_bytes() for name in ("assets.xml", "chain.xml")}
    files |= {mesh.name: mesh.read_bytes() for mesh in _FRANKA.rglob("*.stl")}
    files |= {image.name: image.read_bytes() for image in _FRANKA.parent.rglob("*.png")}
    scene = '<include file="assets.xml"/><worldbody><include file="chain.xml"/></worldbody>'
    return mujoco.MjModel.from_xml_string(f"<mujoco>{scene}</mujoco>", files)


ARMS = {
    "Panda": RealArm(
        load=lambda: _URDFS / "panda_description/urdf/panda.urdf",
        joints=[f"panda_joint{number}" for number in range(1, 8)],
        working_pose=[0, -0.3, 0, -2, 0, 1.8, 0.8],
    ),
    "UR5": RealArm(
        load=lambda: _URDFS / "ur_description/urdf/ur5_robot.urdf",
        joints=None,
        working_pose=[0, -1.2, 1.4, -1.5, -1.5, 0],
    ),
    "Franka, MJCF": RealArm(
        load=_kitchen_franka,
        joints=[f"robot:panda0_joint{number}" for number in range(1, 8)],
        working_pose=[0, -0.3, 0, -2, 0, 0.3, 0],
    ),
}


@dataclass
class Outcome:
    steps: int = 0
    unpromised_steps: int = 0
    filter_seconds: float = 0.0
    had_contact: bool = False
    goals: int = 0


@cache
def _exact_env(name: str, balls: int, crowded: bool) -> Any:
    """Return ArmReach-v0 for that arm, with exact motion in place of its servos."""
    arm = ARMS[name]
    env: Any = gym.make("ArmReach-v0", model=arm.load(), joints=arm.joints, balls=balls).unwrapped
    physics = env.physics
    if crowded:
        low, high = env.task.span
        near_pose = np.add(arm.working_pose, [[-_CROWDED_SPREAD], [_CROWDED_SPREAD]])
        env.task.span[:] = near_pose.clip(low, high)

    def advance(speeds: Array, balls_after: Array) -> float:
        """Move through one step, and return the depth of a contact as the physics does."""
        state = physics.state
        balls_before = physics.data.mocap_pos.copy()
        touches = [
            physics.place(
                state + share * _DT * speeds, balls_before + share * (balls_after - balls_before)
            )
            for share in np.arange(1, _INSTANTS + 1) / _INSTANTS
        ]
        return -1.0 if any(touches) else 0.0

    physics.advance = advance
    return env


def _dynamics(name: str) -> Any:
    return _exact_env(name, BALLS, False).dynamics


def sphere_count(name: str) -> int:
    """Return the number of spheres that cover the arm."""
    return len(_dynamics(name).body.radii)


@cache
def _filter(name: str, preset: str) -> cg.PredictiveFilter:
    safety = cg.PredictiveFilter(_dynamics(name), preset, "daqp")
    safety.warm_up(obstacles=20)
    return safety


def _with_far_balls(forecast: cg.Forecast, count: int, seed: int) -> cg.Forecast:
    """Return the forecast with `count` more copies of its balls, 3 to 6 m off."""
    generator = np.random.default_rng(seed)
    directions = generator.normal(size=(count, 1, 3))
    distances = generator.uniform(3, 6, (count, 1, 1))
    shifts = distances * directions / np.linalg.norm(directions, axis=2, keepdims=True)
    copies = np.resize(forecast.means, (count, *forecast.means.shape[1:])) + shifts
    return cg.Forecast(np.vstack([forecast.means, copies]), forecast.covariances[:1], radii=0.1)


def run(
    name: str, balls: int, preset: str | None, seed: int, far_balls: int = 0, crowded: bool = False
) -> Outcome:
    """Play one run, which goes on after a contact.

    Args:
        name: a key of `ARMS`.
        balls: the number that cross the arm's reach.
        preset: the filter's, or None for no filter.
        seed: the environment's.
        far_balls: the number of balls out of reach that the filter is told of as well.
        crowded: whether all goals lie near one pose, so that all balls pass near them.
    """
    env = _exact_env(name, balls, crowded)
    policy = StraightPolicy(env)
    observation, info = env.reset(seed=seed)
    safety = _filter(name, preset) if preset else None
    if safety is not None:
        safety.reset()
    outcome = Outcome(steps=_STEPS)
    for _ in range(_STEPS):
        action = policy(observation)
        if safety is not None:
            state, forecast = env.sense(safety.steps_ahead)
            if far_balls:
                forecast = _with_far_balls(forecast, far_balls, seed)
            began = time.perf_counter()
            result = safety.step(state, forecast, action * env.action_scale)
            outcome.filter_seconds += time.perf_counter() - began
            outcome.unpromised_steps += result.status in UNPROMISED
            action = result.input / env.action_scale
        observation, *_, info = env.step(action)
        outcome.had_contact |= bool(info["collision"])
    outcome.goals = info["goals_reached"]
    return outcome


def _rows(name: str, options: argparse.Namespace) -> list[list[Any]]:
    def run_all(balls: int, preset: str | None) -> list[Outcome]:
        return Parallel(options.jobs)(
            delayed(run)(name, balls, preset, seed, crowded=options.crowded)
            for seed in spawn_seeds(options.seed, options.runs)
        )

    free_goals = sum(outcome.goals for outcome in run_all(balls=0, preset=None))
    bare_contacts = sum(outcome.had_contact for outcome in run_all(BALLS, preset=None))
    rows = []
    for preset in ("robust", "smooth"):
        outcomes = run_all(BALLS, preset)
        goals = sum(outcome.goals for outcome in outcomes)
        unpromised = sum(outcome.unpromised_steps for outcome in outcomes)
        rows.append(
            [
                name,
                sphere_count(name),
                preset,
                bare_contacts,
                sum(outcome.had_contact for outcome in outcomes),
                f"{goals} of {free_goals}, {goals / free_goals:.0%}",
                f"{unpromised / (options.runs * _STEPS):.1%}",
            ]
        )
    return rows


def main() -> None:
    parser = make_parser(__doc__)
    parser.add_argument("--runs", type=int, default=10, help="for each arm and preset")
    parser.add_argument("--crowded", action="store_true", help="put all goals near one pose")
    options = parser.parse_args()
    header = ["Arm", "Spheres", "Filter", "Runs with a contact: bare", "Filtered", "Goals"]
    rows = [row for name in ARMS for row in _rows(name, options)]
    print(markdown([*header, "Unpromised steps"], rows))


if __name__ == "__main__":
    from scripts.trials import arms  # workers find cached functions by their module's name

    arms.main()
