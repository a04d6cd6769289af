"""The public interface as data. Run this file on a release to make its `interface.json`."""

import inspect
import json
import re
import subprocess
import sys

import gymnasium as gym
import numpy as np

import ccmpc_gym
import ccmpc_gym.sb3

METHODS = {
    "CCMPCCBF": "predict reset",
    "ControlAffineDynamics": "step rollout sensitivity brake",
    "KalmanForecaster": "update forecast reset",
    "LinearDynamics": "step rollout sensitivity brake",
    "NominalMPC": "predict reset",
    "Plan": "attach",
    "PredictiveFilter": "step reset",
    "SafetyFilter": "step reset",
    "VectorSafetyFilter": "step reset",
}
COMMANDS = ("evaluate", "render")


def parameters(function):
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def signatures():
    exported = {name: getattr(ccmpc_gym, name) for name in ccmpc_gym.__all__}
    exported["sb3.SafetyCallback"] = ccmpc_gym.sb3.SafetyCallback
    exported["MovingObstacles-v0"] = type(gym.make("MovingObstacles-v0").unwrapped.task)
    exported["RecordedObstacles-v0"] = gym.envs.registration.load_env_creator(
        gym.spec("RecordedObstacles-v0").entry_point
    )
    for name, methods in METHODS.items():
        exported |= {f"{name}.{one}": getattr(exported[name], one) for one in methods.split()}
    return {name: parameters(function) for name, function in exported.items()}


def flags():
    found = {}
    for command in COMMANDS:
        text = subprocess.check_output(
            [sys.executable, "-m", "ccmpc_gym", command, "-h"], text=True
        )
        found[command] = sorted(set(re.findall(r"(?<![\w-])--?[a-z][\w-]*", text)))
    return found


def infos(tracks):
    """The type, dtype and shape of each entry of a filtered step's info."""
    envs = {
        "MovingObstacles-v0": ccmpc_gym.SafetyFilter(gym.make("MovingObstacles-v0")),
        "vector": ccmpc_gym.VectorSafetyFilter(gym.make_vec("MovingObstacles-v0", 2)),
        "RecordedObstacles-v0": ccmpc_gym.SafetyFilter(
            gym.make("RecordedObstacles-v0", tracks=tracks, fps=1, columns="frame,id,x,y")
        ),
    }
    found = {}
    for name, env in envs.items():
        env.reset(seed=0)
        info = env.step(np.zeros(env.action_space.shape, np.float32))[4]
        found[name] = {
            key: f"{value.dtype}{value.shape}"
            if isinstance(value, np.ndarray)
            else type(value).__name__
            for key, value in info.items()
        }
    return found


def attributes():
    robot = ccmpc_gym.double_integrator(2, 0.1, (-1, 1))
    forecast = ccmpc_gym.Forecast(np.ones((1, 16, 2)), radii=0.1)
    safety = ccmpc_gym.PredictiveFilter(robot, solver="daqp")
    report = ccmpc_gym.evaluate(lambda _: [0, 0, 1], lambda: gym.make("MovingObstacles-v0"), 1)
    objects = {
        "LinearDynamics": robot,
        "ControlAffineDynamics": ccmpc_gym.unicycle(0.1, (-1, 1)),
        "Forecast": forecast,
        "KalmanForecaster": ccmpc_gym.KalmanForecaster(0.1, 1),
        "NominalMPC": ccmpc_gym.NominalMPC(),
        "Plan": ccmpc_gym.Plan([[0.0]]),
        "PredictiveFilter": safety,
        "SafetyFilter": ccmpc_gym.SafetyFilter(gym.make("MovingObstacles-v0"), solver="daqp"),
        "result": safety.step(np.zeros(4), forecast, [0, 0]),
        "settings": safety.settings,
        "report": report,
        "episode": report.records[0],
    }
    return {
        name: [one for one in dir(value) if not one.startswith("_") and one not in dir(gym.Wrapper)]
        for name, value in objects.items()
    }


def write_tracks(path):
    rows = (f"{t},{who},{t - 10},{who}\n" for t in range(20) for who in range(3))
    path.write_text("".join(rows))
    return path


if __name__ == "__main__":
    import tempfile
    from pathlib import Path

    with tempfile.TemporaryDirectory() as folder:
        parts = {"signatures": signatures(), "flags": flags(), "attributes": attributes()}
        parts["infos"] = infos(write_tracks(Path(folder, "tracks.csv")))
    lines = (
        f' "{part}": {{\n'
        + ",\n".join(f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
        + "\n }"
        for part, entries in parts.items()
    )
    print("{\n" + ",\n".join(lines) + "\n}")
