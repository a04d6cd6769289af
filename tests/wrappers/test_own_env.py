"""An environment that describes itself, and a filter that only advises."""

import pickle

import gymnasium as gym
import numpy as np
import pytest
from aisle import Aisle, Detected, ahead
from gymnasium.utils.env_checker import check_env, data_equivalence

from ccmpc_gym import (
    BatchFilter,
    InterventionPenalty,
    PredictiveFilter,
    SafetyFilter,
    Walls,
    evaluate,
    single_integrator,
    unicycle,
)


def changed(base=Aisle, **members):
    return type("Changed", (base,), members)()


def run(env, action=(1, 0), seed=0, steps=60):
    env.reset(seed=seed)
    infos = []
    while len(infos) < steps and not (
        infos and (infos[-1]["collision"] or infos[-1]["is_success"])
    ):
        infos.append(env.step(np.float32(action))[4])
    return infos


def safe(env, **keywords):
    return SafetyFilter(env, solver="daqp", **keywords)


@pytest.mark.parametrize("name", ["Aisle-v0", "Detected-v0"])
def test_it_needs_no_arguments(name):
    assert evaluate(ahead, lambda: gym.make(name), 3).collisions == 3
    report = evaluate(ahead, lambda: safe(gym.make(name)), 3)
    assert (report.collisions, report.success_rate, report.model_error) == (0, 1, 0)


class Describing(gym.Wrapper):
    dynamics, action_scale = single_integrator(2, 0.1, (-1.5, 1.5), radius=0.25), 0.75

    def sense(self, horizon):
        return Aisle.sense(self.unwrapped, horizon)


def test_a_wrapper_can_describe_all_that_is_beneath_it():
    mute = changed(sense=None)
    rescaled = gym.wrappers.RescaleAction(mute, np.float32(-2), np.float32(2))
    last = run(safe(Describing(rescaled)), (2, 0))[-1]
    assert (last["is_success"], last["model_error"]) == (True, 0)


def test_arguments_win_over_attributes():
    wide = single_integrator(2, 0.1, (-1, 1), radius=0.6)
    assert min(info["clearance"] for info in run(safe(Aisle(), dynamics=wide))) > 0.35
    assert run(safe(Detected(), sense=lambda env, _: (env.position, None)))[-1]["collision"]
    assert run(safe(Detected(), sense=Aisle.sense))[-1]["is_success"]
    assert run(safe(changed(action_scale=7), action_scale=1.5))[-1]["is_success"]
    shut = changed(constraints=[Walls([[(1, -9), (1, 9)]])])
    assert run(safe(shut, constraints=[]))[-1]["is_success"]


def test_attributes_of_an_environment_that_does_not_describe_itself_are_left_alone():
    env = changed(sense=None, action_scale="big", constraints=3, forecaster="mine")
    robot = single_integrator(2, 0.15, (-1, 1), radius=0.25)
    assert run(safe(env, dynamics=robot, sense=Aisle.sense))[-1]["is_success"]


def test_its_constraints_are_followed_as_they_change():
    env = safe(Aisle())
    for wall in (0.6, 1.0):
        env.unwrapped.constraints = Walls([[(wall, -9), (wall, 9)]])
        run(env, steps=12)
        assert wall - 0.3 < env.unwrapped.position[0] < wall - 0.25
    assert run(pickle.loads(pickle.dumps(env)), steps=12)[-1]["intervened"]


def test_other_dynamics_at_a_reset_are_refused_and_equal_ones_are_not():
    env = safe(Aisle())
    env.unwrapped.dynamics = Aisle().dynamics
    env.reset()
    env.unwrapped.dynamics = Aisle(radius=0.5).dynamics
    with pytest.raises(ValueError, match="dynamics have changed"):
        env.reset()
    assert unicycle(0.1, (-1, 1)).same_as(unicycle(0.1, (-1, 1)))


@pytest.mark.parametrize("shape", [(1, 2), (2, 1), (1, 1, 2)])
def test_a_box_of_any_shape_is_filtered_as_a_flat_one(shape):
    env = InterventionPenalty(safe(changed(action_space=gym.spaces.Box(-1, 1, shape))), 1)
    shaped, flat = run(env, np.reshape([1, 0], shape)), run(safe(Aisle()))
    assert {info["applied_action"].shape for info in shaped} == {shape}
    assert [one["clearance"] for one in shaped] == [one["clearance"] for one in flat]


@pytest.mark.parametrize(
    ("step", "said"),
    [
        (lambda self, action: self.env.step(action / 2), "changes the action"),
        (lambda self, action: [self.env.step(action) for _ in "ab"][1], "take 2 steps"),
    ],
)
def test_a_wrapper_that_voids_the_check_is_found_out_as_over_our_own(step, said):
    env = safe(type("Sly", (gym.Wrapper,), {"step": step})(Aisle()))
    with pytest.raises(ValueError, match=said):
        run(env)
    assert "step" not in vars(env.unwrapped)


def test_what_is_missing_is_named():
    with pytest.raises(ValueError, match="has no `sense` method"):
        safe(changed(sense=None))
    with pytest.raises(ValueError, match="returns detected positions"):
        run(safe(changed(forecaster=Detected.forecaster)))


def test_the_optional_methods_are_called():
    calls = []
    hooks = {
        name: lambda _, *given, n=name: calls.append((n, *given))
        for name in ("show_filter", "warm_up")
    }
    bare = changed(**hooks)
    bare.render_mode = "rgb_array"
    env = safe(bare)
    env.warm_up(1)
    run(env, steps=1)
    assert (calls[0], calls[1][1].status) == (("warm_up",), "passed")


@pytest.mark.filterwarnings("ignore:.*different from the unwrapped")
def test_advice_changes_no_episode_and_says_what_the_filter_would_do():
    env = safe(gym.make("Aisle-v0"), enforce=False)
    check_env(env, skip_render_check=True)
    advised, bare, enforced = run(env), run(Aisle()), run(safe(Aisle()))
    assert data_equivalence([{key: one[key] for key in bare[0]} for one in advised], bare)
    assert not any(one["model_error"] or one["intervened"] for one in advised)
    first = [one["intervened"] for one in enforced].index(True)
    assert [one["would_intervene"] for one in advised].index(True) == first
    assert advised[first]["safe_action"].tolist() == enforced[first]["applied_action"].tolist()
    assert advised[-1]["collision"] and advised[-1]["filter_status"] != "passed"


def test_advice_can_be_on_another_action_and_be_penalised():
    env = safe(Aisle(), enforce=False)
    env.reset(seed=0, options={"start": (1.5, 0.0)})
    *_, info = env.step(np.float32([-1, 0]), proposed=np.float32([1, 0]))
    assert (info["applied_action"][0], info["proposed_action"][0]) == (-1, 1)
    assert env.unwrapped.position[0] == pytest.approx(1.35)
    penalised = InterventionPenalty(env, 2)
    steps = [penalised.step(np.float32([1, 0])) for _ in range(7)]
    change = steps[-1][4]["safe_action"] - [1, 0]
    assert steps[-1][1] == pytest.approx(1 - 2 * change @ change) and change.any()
    with pytest.raises(ValueError, match="enforce=False"):
        safe(Aisle()).step([0, 0], proposed=[0, 0])


@pytest.mark.filterwarnings("ignore:the model misses")
@pytest.mark.parametrize("delay", [0, 2])
@pytest.mark.parametrize("robot", [single_integrator(2, 0.1, (-1, 1)), unicycle(0.1, (-1, 1))])
def test_inputs_that_were_not_the_filters_are_no_error_of_the_model(robot, delay):
    told, untold = (PredictiveFilter(robot, solver="daqp", delay=delay) for _ in "ab")
    batch = BatchFilter(robot, 2, solver="daqp", delay=delay)
    state, sent = np.zeros(robot.state_dim), [np.zeros(2)] * delay + [np.ones(2)]
    for step, taken in enumerate(np.random.default_rng(0).uniform(-1, 0, (12, 2))):
        last = sent[-1] if step else np.zeros(2)  # it starts at rest
        told.step(state, None, [0.5, 0], applied=last)
        untold.step(state, None, [0.5, 0])
        batch.step([state] * 2, None, [[0.5, 0]] * 2, applied=[last, [0.5 * bool(step), 0]])
        sent = [*sent[: len(sent) - (step == 0)], taken]
        state = robot.step(state, sent[-1 - delay])
    assert batch.model_error.tolist() == [told.model_error, untold.model_error]
    assert told.model_error == 0 < untold.model_error
    with pytest.raises(ValueError, match="applied must have shape"):
        told.step(state, None, [0, 0], applied=[0])
