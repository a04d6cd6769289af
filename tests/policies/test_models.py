"""Each model is compared with the loop that its library documents."""

import json
import shutil
import warnings
from functools import partial
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from sb3_contrib import ARS, QRDQN, TQC, TRPO, CrossQ, MaskablePPO, RecurrentPPO
from stable_baselines3 import A2C, DDPG, DQN, PPO, SAC, TD3
from stable_baselines3.common.callbacks import CheckpointCallback
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize

from ccmpc_gym import evaluate
from ccmpc_gym.policies.saved_model import load_model

make_env = partial(gym.make, "ccmpc_gym:MovingObstacles-v0", max_steps=12)


def vector(copies=2, seed=0):
    return make_vec_env(make_env, copies, seed=seed)


def trained(env, algorithm=PPO, seed=0, callback=None):
    options = {"n_steps": 32, "batch_size": 32} if algorithm is PPO else {"buffer_size": 200}
    return algorithm("MlpPolicy", env, seed=seed, **options, policy_kwargs={"net_arch": [8]}).learn(
        80, callback
    )


def rewards(policy, make=make_env, **options):
    """Of two episodes. Any warning is a failure."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        return [one.total_reward for one in evaluate(policy, make, 2, **options).records]


def by_hand(model, normaliser=None):
    prepare = normaliser.normalize_obs if normaliser else np.asarray
    return rewards(lambda seen: model.predict(prepare(seen), deterministic=True)[0])


def rewards_through(model, wrap):
    """With the library's own vector wrappers, and its memory passed on."""
    totals = []
    for record in evaluate(lambda _: np.zeros(3), make_env, 2).records:
        inner = vector(1, record.seed)
        env, memory, done, total = wrap(inner), None, [False], 0.0
        observation = env.reset()
        while not done[0]:
            action, memory = model.predict(observation, memory, np.array(done), True)
            observation, _, done, _ = env.step(action)
            total += inner.buf_rews[0]
        totals.append(total)
    return pytest.approx(totals, rel=1e-5)


def frozen(normaliser, env):
    copy = VecNormalize(env, training=False)
    copy.obs_rms = normaliser.obs_rms
    return copy


@pytest.fixture(autouse=True)
def _in_a_fresh_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize(
    "algorithm", [A2C, PPO, SAC, TD3, DDPG, DQN, ARS, CrossQ, QRDQN, TQC, TRPO, MaskablePPO]
)
def test_a_file_loads_as_the_algorithm_that_saved_it(algorithm):
    discrete = algorithm in (DQN, QRDQN, MaskablePPO)
    env = gym.make("CartPole-v1") if discrete else make_env()
    model = algorithm("MlpPolicy", env, policy_kwargs={"net_arch": [8]})
    model.save("model.zip")
    assert type(load_model(Path("model.zip"))) is (TD3 if algorithm is DDPG else algorithm)
    if not discrete:
        assert rewards("model.zip") == rewards(model) == by_hand(model)


@pytest.mark.slow
def test_a_recurrent_model_remembers_within_an_episode_and_no_longer():
    model = RecurrentPPO("MlpLstmPolicy", make_env(), seed=0, policy_kwargs={"lstm_hidden_size": 8})
    model.policy.action_net.weight.data *= 100
    model.save("lstm.zip")
    expected = rewards_through(model, lambda env: env)
    assert rewards("lstm.zip") == rewards(model) == rewards(model, jobs=2) == expected
    assert by_hand(model) != expected


def test_a_maskable_model_gets_the_environments_masks():
    class OnlyRight(gym.Wrapper):
        def action_masks(self):
            return np.array([False, True])

        def step(self, action):
            return *self.env.step(action)[:4], {"collision": action == 0}

    def make():
        return OnlyRight(gym.make("CartPole-v1"))

    model = MaskablePPO("MlpPolicy", make(), seed=0)
    assert evaluate(model, make, 5, deterministic=False).collisions == 0


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", [PPO, SAC])
def test_a_model_finds_its_own_normalisation_among_others_whatever_their_names(algorithm):
    normalisers = [VecNormalize(vector(seed=seed)) for seed in (0, 5)]
    models = [trained(env, algorithm, seed) for seed, env in enumerate(normalisers)]
    for name, model in zip("ab", models, strict=True):
        model.save(f"{name}.zip")
    normalisers[0].save("statistics.pkl")
    normalisers[1].save("vecnormalize.pkl")
    for name, model, normaliser in zip("ab", models, normalisers, strict=True):
        assert rewards(f"{name}.zip") == rewards(model) == by_hand(model, normaliser)
        assert rewards(model, jobs=2) != by_hand(model)


@pytest.mark.parametrize("algorithm", [PPO, SAC])
def test_a_model_without_normalisation_never_gets_a_neighbours(algorithm):
    trained(neighbour := VecNormalize(vector()))
    neighbour.save("vecnormalize.pkl")
    (model := trained(vector(), algorithm)).save("plain.zip")
    assert rewards("plain.zip") == by_hand(model)


def test_a_lost_normalisation_is_not_replaced_by_a_neighbours():
    trained(VecNormalize(vector())).save("lost.zip")
    trained(neighbour := VecNormalize(vector()), seed=1).save("neighbour.zip")
    neighbour.save("vecnormalize.pkl")
    with pytest.raises(ValueError, match=r"that of neighbour\.zip.*--normalization"):
        rewards("lost.zip")


def test_each_checkpoint_gets_the_normalisation_of_its_time():
    trained(VecNormalize(vector()), callback=CheckpointCallback(20, ".", save_vecnormalize=True))
    for steps in (40, 80):
        normaliser = VecNormalize.load(f"rl_model_vecnormalize_{steps}_steps.pkl", vector())
        name = f"rl_model_{steps}_steps.zip"
        assert rewards(name) == by_hand(PPO.load(name), normaliser)


def test_a_guess_names_its_file_and_the_option_settles_it(cli, refused):
    model = trained(normaliser := VecNormalize(vector()))
    model.save("best.zip")
    model.learn(64).get_env().save("vecnormalize.pkl")
    shutil.copy("vecnormalize.pkl", "named.pkl")
    best = PPO.load("best.zip")
    line = "evaluate --policy best.zip --filter none --episodes 2 --env max_steps=12 --json r.json"

    def run(more):
        said = cli(f"{line} {more}")[2]
        records = json.loads(Path("r.json").read_text())["rows"][0]["records"]
        return [one["total_reward"] for one in records], said

    guessed, said = run("")
    assert "vecnormalize.pkl" in said
    assert run("--normalization named.pkl") == (guessed, "") == (by_hand(best, normaliser), "")
    assert run("--normalization none") == (by_hand(best), "")
    assert "no normalisation file" in refused(f"{line} --normalization gone.pkl")
    assert "not a saved VecNormalize" in refused(f"{line} --normalization best.zip")
    assert "normalization" in refused("evaluate --policy mpc --normalization named.pkl")


def test_a_model_loaded_without_its_normalisation_is_warned_of():
    trained(normaliser := VecNormalize(vector())).save("model.zip")
    model = PPO.load("model.zip")
    with pytest.warns(UserWarning, match="normalization="):
        evaluate(model, make_env, 1)
    assert rewards(model, normalization=normaliser) == by_hand(model, normaliser)
    assert rewards(model, normalization="none") == by_hand(model)


def test_a_normalisation_that_the_environment_applies_is_not_applied_twice():
    model = trained(normaliser := VecNormalize(vector()))

    def make():
        env = make_env()
        return gym.wrappers.TransformObservation(env, normaliser.normalize_obs, None)

    assert rewards(model, make) == by_hand(model, normaliser)


@pytest.mark.parametrize("stack_first", [False, True])
def test_frames_are_stacked_as_in_training_and_a_lone_file_is_refused(stack_first):
    def wrap(env, normalise):
        if stack_first:
            return normalise(VecFrameStack(env, 3))
        return VecFrameStack(normalise(env), 3)

    model = trained(wrap(vector(), VecNormalize))
    model.policy.action_net.weight.data *= 100
    again = partial(wrap, normalise=partial(frozen, model.get_vec_normalize_env()))
    assert rewards(model) == rewards(model, jobs=2) == rewards_through(model, again)
    model.save("stacked.zip")
    for alone in ("stacked.zip", PPO.load("stacked.zip")):
        with pytest.raises(ValueError, match="stacked frames"):
            rewards(alone)
