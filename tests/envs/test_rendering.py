import gymnasium as gym
import numpy as np
import pytest
from matplotlib.colors import to_rgb

from ccmpc_gym import SafetyFilter, Walls
from ccmpc_gym.envs import rendering


def shows(frame, name):
    colour = 255 * np.array(to_rgb(rendering.LEGEND[name]["color"]))
    return (np.abs(frame[:320] - colour).max(axis=2) < 8).any()  # above the legend


def test_a_frame_shows_the_plan_and_the_proposal_only_with_a_filter():
    for safe in (False, True):
        env = gym.make("MovingObstacles-v0", render_mode="rgb_array")
        env = SafetyFilter(env, solver="daqp") if safe else env
        env.reset(seed=0)
        for _ in range(5):
            env.step([1, 1, 0])
        frame = env.render()
        assert (frame.shape, frame.dtype) == ((384, 640, 3), np.uint8)
        assert shows(frame, "trail")
        assert shows(frame, "plan") == shows(frame, "proposed") == safe


def test_record_video_needs_no_display(tmp_path):
    env = SafetyFilter(gym.make("MovingObstacles-v0", render_mode="rgb_array"), solver="daqp")
    with gym.wrappers.RecordVideo(env, str(tmp_path / "videos")) as recording:
        recording.reset(seed=0)
        for _ in range(4):
            recording.step([1, 0, 0])
    (video,) = tmp_path.glob("videos/*.mp4")
    assert video.stat().st_size > 1000


@pytest.mark.parametrize("sensed", [False, True])
def test_walls_are_drawn_where_they_are_at_their_thickness(sensed):
    def frame(walls):
        keywords = {"constraints": walls}
        if sensed:
            keywords = {"sense": lambda env, horizon: (*env.sense(horizon), walls)}
        env = gym.make("MovingObstacles-v0", render_mode="rgb_array", angular_speeds=())
        env = SafetyFilter(env, solver="daqp", **keywords)
        env.reset(seed=0)
        env.step([0, 0, 0])
        return env.render()

    changed = np.argwhere((frame([]) != frame([Walls.from_points([(3, 3)], 1.0)])).any(axis=2))
    pixels_per_metre = 26.6
    assert np.ptp(changed, axis=0) / pixels_per_metre == pytest.approx([2, 2], abs=0.15)
    assert changed.mean(axis=0) == pytest.approx([182 - 80, 178 + 80], abs=4)
