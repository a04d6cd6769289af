import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env, data_equivalence
from helpers import assert_a_copy_and_a_rebuilt_spec_step_alike

from ccmpc_gym import NominalMPC, SafetyFilter, evaluate
from ccmpc_gym.envs.detector import Detector

POOR = {"detector_noise": 0.05, "detector_misses": 0.1, "detector_ids": False}
WORST = POOR | {"detector_hz": 3, "detector_false": 0.5}


@pytest.fixture(params=["crowd", "recorded"])
def make(request, walkers):
    if request.param == "crowd":
        return lambda **detector: gym.make("CrowdCrossing-v0", **detector)
    read = {"tracks": str(walkers), "fps": 10, "columns": "frame,id,x,y"}
    return lambda **detector: gym.make("RecordedObstacles-v0", **read, **detector)


def test_frames_have_the_stated_noise_misses_and_false_detections():
    detector, rng = Detector(0.05, 0.1, True, None, 0.5), np.random.default_rng(0)
    truth, box = {k: np.array([k, 0.0]) for k in range(10)}, np.array([[0, 5], [9, 6]])
    frames = [detector.frame(truth, np.full(11, 0.3), box, rng) for _ in range(1000)]
    ids = np.concatenate([frame.ids for frame in frames])
    positions = np.vstack([frame.positions for frame in frames])
    real = positions[:, 1] < 5
    assert real.sum() / 10_000 == pytest.approx(0.9, abs=0.01)
    assert (~real).sum() / 1000 == pytest.approx(0.5, abs=0.07)
    errors = positions[real] - np.outer(ids[real], (1, 0))
    assert errors.std(axis=0) == pytest.approx(0.05, rel=0.03)


def test_with_no_ids_rows_are_shuffled_with_their_sizes():
    truth, radii = {k: np.array([k, 0.0]) for k in range(1, 10)}, np.arange(1.0, 11)
    frame = Detector(detector_ids=False).frame(
        truth, radii, np.zeros((2, 2)), np.random.default_rng(0)
    )
    assert frame.ids is None
    assert sorted(frame.positions[:, 0]) == list(truth) != frame.positions[:, 0].tolist()
    assert frame.semi_axes[:, 0].tolist() == frame.positions[:, 0].tolist()


@pytest.mark.parametrize(("hz", "frames"), [(None, 100), (5, 50), (3, 30), (40, 100)])
def test_the_rate_is_kept_on_average(hz, frames):
    assert sum(Detector(detector_hz=hz).has_frame(step, 0.1) for step in range(100)) == frames


def test_a_poor_detector_passes_gymnasiums_checks(make):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(make(**WORST).unwrapped, skip_render_check=True)


def test_it_changes_what_is_seen_and_not_the_scene(make):
    flawless, poor = make(), make(**WORST)
    for seed in (3, None):
        starts = [env.reset(seed=seed) for env in (flawless, poor)]
        assert data_equivalence(starts[0][1], starts[1][1], exact=True)
        for _ in range(25):
            steps = [env.step([0.02, 0]) for env in (flawless, poor)]
            assert data_equivalence(steps[0][1:], steps[1][1:], exact=True)
        assert not np.array_equal(steps[0][0], steps[1][0])


def test_the_filter_is_not_told_the_truth(make):
    env = make(detector_misses=1.0).unwrapped
    assert len(env.reset(seed=0)[1]["obstacle_positions"]) > 0
    assert len(env.sense(5)[1].means) == 0


def test_a_copy_and_a_rebuilt_spec_see_the_same(make):
    env = SafetyFilter(make(**WORST), solver="daqp")
    assert_a_copy_and_a_rebuilt_spec_step_alike(env, [0.1, 0], 10)


@pytest.mark.slow
def test_the_filter_gets_across_on_a_poor_detector(make):
    def filtered():
        return SafetyFilter(make(**POOR), solver="daqp", margin=0.2)

    is_crowd = "Crowd" in make().spec.id
    policy = (lambda observation: observation[4:6]) if is_crowd else NominalMPC(make())
    report = evaluate(policy, filtered, 24 if is_crowd else 8)
    assert report.collisions <= is_crowd  # about 1% of crossings collide, and 86% with no filter
    assert report.success_rate >= 0.75


@pytest.mark.parametrize(
    "keyword",
    [
        {"detector_noise": -1},
        {"detector_misses": 10},
        {"detector_ids": "no"},
        {"detector_hz": 0},
        {"detector_false": np.nan},
    ],
)
def test_a_bad_keyword_is_named(make, keyword):
    with pytest.raises(ValueError, match=next(iter(keyword))):
        make(**keyword)
