import gymnasium as gym
import numpy as np
from matplotlib.colors import to_rgb

from ccmpc_gym import SafetyFilter
from ccmpc_gym.envs import rendering


def shows(frame, name):
    colour = 255 * np.array(to_rgb(rendering._LEGEND[name]["color"]))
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
