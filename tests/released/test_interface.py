"""A program written against a release keeps working."""

import json
import runpy
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import ccmpc_gym

HERE = Path(__file__).parent
NOW = runpy.run_path(str(HERE / "interface.py"))
# Undocumented and internal: the snapshots have them only for want of a "_".
NEVER_PUBLIC = {
    "PredictiveFilter": {"design", "fleet"},
    "LinearDynamics": {"brakes_as_named"},
    "ControlAffineDynamics": {"brakes_as_named"},
}


@pytest.fixture(params=sorted(HERE.glob("*/interface.json")), ids=lambda path: path.parent.name)
def released(request):
    return json.loads(request.param.read_text())


def takes_every_old_call(old, new):
    def positional(parameters):
        return [name for name, kind, _ in parameters if kind == "POSITIONAL_OR_KEYWORD"]

    added = [parameter for parameter in new if parameter not in old]
    return (
        all(parameter in new for parameter in old)
        and positional(new)[: len(positional(old))] == positional(old)
        and all(default is not None or kind.startswith("VAR") for _, kind, default in added)
    )


def test_every_released_call_is_still_taken(released):
    now = NOW["signatures"]()
    for name, old in released["signatures"].items():
        assert takes_every_old_call(old, now[name]), name


@pytest.mark.parametrize(
    "changed", [lambda a: 0, lambda a, b=2: 0, lambda a, c=0, b=1: 0, lambda a, b=1, *, c: 0]
)
def test_a_breaking_signature_would_be_noticed(changed):
    assert not takes_every_old_call(*map(NOW["parameters"], (lambda a, b=1: 0, changed)))


@pytest.mark.slow
@pytest.mark.parametrize("part", ["flags", "attributes"])
def test_released_names_are_still_there(released, part):
    now = NOW[part]()
    for owner, names in released[part].items():
        assert set(names) - NEVER_PUBLIC.get(owner, set()) <= set(now[owner]), owner


def test_info_keys_keep_their_types_and_shapes(released, tmp_path):
    now = NOW["infos"](NOW["write_tracks"](tmp_path / "tracks.csv"))
    for env, entries in released["infos"].items():
        assert entries.items() <= now[env].items(), env


def test_a_result_unpacks_into_four():
    safety = ccmpc_gym.PredictiveFilter(ccmpc_gym.double_integrator(2, 0.1, (-1, 1)))
    post = ccmpc_gym.Forecast(np.full((1, 16, 2), 5.0), radii=1)
    applied, status, plan, states = safety.step([0, 0, 0, 0], post, [1, 0])
    assert (applied.shape, status, plan.shape, states.shape) == ((2,), "passed", (15, 2), (16, 4))


@pytest.mark.parametrize(
    "path",
    [
        "ccmpc_gym.cli:main",
        "ccmpc_gym.envs.moving_obstacles:MovingObstaclesEnv",
        "ccmpc_gym.envs.recorded:RecordedObstaclesEnv",
        "ccmpc_gym.envs.vector:MovingObstaclesVectorEnv",
        "ccmpc_gym.wrappers.penalty:InterventionPenalty",
        "ccmpc_gym.wrappers.safety_filter:SafetyFilter",
    ],
)
def test_paths_in_stored_specs_and_installed_scripts_still_import(path):
    assert gym.envs.registration.load_env_creator(path).__name__ == path.split(":")[1]
