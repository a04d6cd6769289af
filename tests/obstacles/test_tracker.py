import copy
import pickle
import warnings

import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from scipy.stats import chi2

from ccmpc_gym import Detections, KalmanForecaster, Tracker
from ccmpc_gym.obstacles.tracking.assignment import assign


def lanes(count=6, dim=2, speed=1.0, gap=2.0):
    """Starts and velocities: side by side, every other one the other way."""
    starts, velocities = np.zeros((2, count, dim))
    starts[:, -1], velocities[:, 0] = gap * np.arange(count), speed * (-1.0) ** np.arange(count)
    return starts, velocities


def detect(truth, rng, noise=0.0, misses=0.0):
    rows = truth[rng.random(len(truth)) >= misses]
    return rng.permutation(rows + rng.normal(0, noise, rows.shape))


def errors(tracker, positions, velocities):
    """Of the nearest track to each obstacle: the worst in position, and in velocity."""
    distances = cdist(positions, tracker.forecast(0).means[:, 0])
    wrong = tracker.velocities[distances.argmin(axis=1)] - velocities
    return distances.min(axis=1).max(), np.linalg.norm(wrong, axis=1).max()


SCENES = {  # dt, radius, noise, the lanes, and the errors allowed
    "walkers": (0.1, 0.3, 0.05, {}, (0.2, 0.4)),
    "drones": (0.1, 0.3, 0.05, {"dim": 3, "speed": 3.0}, (0.25, 0.5)),
    "100 Hz": (0.01, 0.3, 0.05, {}, (0.1, 0.4)),
    "2 Hz": (0.5, 0.3, 0.05, {}, (0.3, 0.3)),
    "cars": (0.1, (2.5, 1.0), 0.2, {"speed": 30.0, "gap": 4.0}, (0.7, 1.2)),
    "ships": (2.0, 20.0, 3.0, {"speed": 5.0, "gap": 200.0}, (14.0, 2.5)),
    "insects": (0.02, 0.01, 0.001, {"dim": 3, "speed": 0.5, "gap": 0.1}, (0.006, 0.12)),
    "30 cm of noise": (0.1, 0.3, 0.3, {"gap": 4.0}, (0.8, 0.9)),
}


@pytest.mark.parametrize("name", SCENES)
@pytest.mark.parametrize("origin", [0.0, 5e6])
def test_one_set_of_defaults_finds_the_motion_and_the_noise(name, origin):
    dt, radius, noise, layout, allowed = SCENES[name]
    (starts, velocities), rng = lanes(**layout), np.random.default_rng(1)
    tracker = Tracker(dt, radius)
    for step in range(150):
        truth = origin + starts + step * dt * velocities
        tracker.update(detect(truth, rng, noise, misses=0.1))
    np.testing.assert_array_less(errors(tracker, truth, velocities), allowed)
    assert len(tracker.ids) == len(truth)
    assert tracker.sensor_sd == pytest.approx(noise, rel=0.2)


def test_the_order_of_the_rows_changes_nothing():
    (starts, velocities), rng = lanes(), np.random.default_rng(2)
    named, shuffled = Tracker(0.1, 0.3), Tracker(0.1, 0.3)
    for step in range(40):
        rows = starts + 0.1 * step * velocities + rng.normal(0, 0.03, starts.shape)
        order = rng.permutation(len(rows))
        named.update(dict(zip("abcdef", rows, strict=True)))
        shuffled.update(rows[order])
    assert named.ids == list("abcdef")
    np.testing.assert_allclose(shuffled.forecast(9).means, named.forecast(9).means[order])


def test_two_who_pass_close_by_keep_their_tracks():
    tracker, rng, ids = Tracker(0.1, 0.3), np.random.default_rng(3), set()
    for step in range(-30, 30):
        tracker.update(detect(np.array([[0.1 * step, 0.1], [-0.1 * step, -0.1]]), rng, 0.03))
        if abs(step) > 10 and step > -25:
            ids.add(tracker.ids[tracker.velocities[:, 0].argmax()])
    assert len(ids) == 1


@pytest.mark.parametrize("count", [3, 40, 400])
def test_assignment_in_blocks_gains_as_much_as_one_dense_assignment(count):
    rng = np.random.default_rng(count)
    near = (np.arange(count)[:, None] + [-1, 0, 1]) % count
    gains = rng.normal(0, 1, near.shape)
    dense = np.zeros((count, count))
    np.put_along_axis(dense, near, gains.clip(min=0), axis=1)
    taken, by = assign(near, gains)
    assert len(set(taken)) == len(set(by)) == len(by)
    best = dense[linear_sum_assignment(dense, maximize=True)].sum()
    assert dense[by, taken].sum() == pytest.approx(best)


@pytest.mark.parametrize("coast", [0.5, 2.0])
def test_a_lost_track_coasts_ever_less_sure_and_then_ends(coast):
    tracker, spreads = Tracker(0.1, 0.3, coast=coast), []
    for step in range(20):
        tracker.update([(0.1 * step, 0)])
    for step in range(20, 20 + round(10 * coast)):
        tracker.update([])
        forecast = tracker.forecast(1)
        np.testing.assert_allclose(forecast.means[:, 0], [(0.1 * step, 0)], atol=0.02)
        spreads.append(forecast.covariances[0, 0, 0, 0])
    assert (np.diff(spreads) > 0).all()
    tracker.update([])
    assert tracker.forecast(1).means.shape == (0, 2, 2)


def test_a_newcomer_counts_at_once_and_a_false_one_is_gone_with_the_next_frame():
    tracker = Tracker(0.1, 0.3)
    for step in range(20):
        tracker.update([(0.1 * step, 0), (5, 5)][: 1 + (step == 10)])
        assert len(tracker.ids) == 1 + (step == 10)


def test_steady_clutter_is_soon_disbelieved_and_real_obstacles_are_not():
    (starts, velocities), rng = lanes(), np.random.default_rng(4)
    tracker, counts = Tracker(0.1, 0.3), []
    for step in range(100):
        truth = starts + 0.1 * step * velocities
        tracker.update(np.vstack([detect(truth, rng, 0.03), rng.uniform(-12, 12, (3, 2))]))
        counts.append(len(tracker.ids))
        assert step < 10 or errors(tracker, truth, velocities)[0] < 0.2
    assert np.mean(counts[40:]) < len(truth) + 0.3


@pytest.mark.parametrize("every", [2, 3, 5, 10])
@pytest.mark.parametrize("between", ["None", "repeated", "repeated with ids"])
def test_a_slow_sensor(every, between):
    (starts, velocities), rng, tracker = lanes(gap=5), np.random.default_rng(5), Tracker(0.1, 0.3)
    for step in range(100):
        truth = starts + 0.1 * step * velocities
        if step % every == 0:
            rows = truth + rng.normal(0, 0.02, truth.shape)
        frame = dict(enumerate(rows)) if "ids" in between else rng.permutation(rows)
        tracker.update(None if between == "None" and step % every else frame)
        if step > 60:
            np.testing.assert_array_less(errors(tracker, truth, velocities), (0.2, 0.25))


def test_obstacles_that_are_reported_each_at_its_own_pace():
    (starts, velocities), tracker, frame = lanes(4), Tracker(0.1, 0.3), {}
    for step in range(60):
        truth = starts + 0.1 * step * velocities
        frame |= {k: truth[k] for k in range(4) if step % (k + 1) == 0}
        tracker.update(frame)
    np.testing.assert_array_less(errors(tracker, truth, velocities), 0.05)


@pytest.mark.parametrize("count", [1, 4])
def test_a_scene_that_really_stops_is_not_taken_for_a_slow_sensor_for_long(count):
    (starts, velocities), tracker = lanes(count), Tracker(0.1, 0.3)
    for step in range(45):
        tracker.update(truth := starts + 0.1 * min(step, 30) * velocities)
    np.testing.assert_array_less(errors(tracker, truth, 0 * velocities), 0.05)


def test_a_silent_sensor_is_reported():
    tracker = Tracker(0.1, 0.3)
    tracker.update([(0, 0)])
    for _ in range(19):
        tracker.update(None)
    with pytest.warns(UserWarning, match="no frame for 2 s"):
        for _ in range(2):
            tracker.update(None)
    assert len(tracker.ids) == 1


@pytest.mark.parametrize("lasting", [False, True])
def test_an_id_that_jumps_gets_no_wild_velocity(lasting):
    tracker = Tracker(0.1, 0.3)
    for step in range(40):
        truth = np.array([0.1 * step, 8.0 * (step == 20 or (lasting and step > 20))])
        tracker.update({"a": truth})
        assert np.abs(tracker.velocities).max() < 1.5
    assert errors(tracker, [truth], [(1, 0)]) == pytest.approx((0, 0), abs=0.02)


@pytest.mark.parametrize("noise", [0.0, 0.03])
def test_what_stands_is_forecast_to_stand_until_it_sets_off(noise):
    tracker, rng, growth = Tracker(0.1, 0.3), np.random.default_rng(3), []
    for step in range(60):
        tracker.update([rng.normal([0.1 * max(step - 40, 0), 0], noise)])
        variances = tracker.forecast(15).covariances[0, :, 0, 0]
        growth.append(variances[-1] / variances[0])
    assert growth[0] > 10 and set(growth[15:41]) == {1} and min(growth[44:]) > 10


def test_a_scaled_scene_gets_the_scaled_forecast():
    paths, forecasts = zigzag(np.random.default_rng(4), 40, 3) + np.arange(6).reshape(3, 2) * 4, []
    paths += np.random.default_rng(5).normal(0, 0.02, paths.shape)
    for scale in (1, 0.05, 40):
        tracker = Tracker(0.1, 0.3 * scale)
        for frame in paths:
            tracker.update(scale * frame)
        forecasts.append(
            (tracker.forecast(15).means / scale, tracker.forecast(15).covariances / scale**2)
        )
    for means, covariances in forecasts[1:]:
        np.testing.assert_allclose(means, forecasts[0][0], atol=0.01)
        np.testing.assert_allclose(covariances, forecasts[0][1], rtol=0.1)


def wander(rng, noise, steps, count=12):
    """Positions (steps, count, 2) under white acceleration of density `noise`."""
    velocities = rng.normal(0, np.sqrt(0.1 * noise), (steps, count, 2)).cumsum(axis=0)
    return 0.1 * velocities.cumsum(axis=0)


def zigzag(rng, steps, count=12):
    """At 1 m/s, with a new direction about every 4 s."""
    turns = (rng.random((steps, count)) < 0.025) * rng.uniform(0, 2 * np.pi, (steps, count))
    angles = turns.cumsum(axis=0)
    return 0.1 * np.stack([np.cos(angles), np.sin(angles)], axis=2).cumsum(axis=0)


MOTIONS = {
    "calm": lambda rng: wander(rng, 0.02, 900),
    "wild": lambda rng: wander(rng, 5.0, 900),
    "sudden turns": lambda rng: zigzag(rng, 900),
}


@pytest.mark.slow
@pytest.mark.parametrize("motion", MOTIONS)
@pytest.mark.parametrize("noise", [0.0, 0.05])
def test_the_99_percent_region_misses_about_1_percent(motion, noise):
    rng, tracker, missed = np.random.default_rng(6), Tracker(0.1, 0.3), []
    paths = MOTIONS[motion](rng)
    for step in range(len(paths) - 15):
        tracker.update(dict(enumerate(paths[step] + rng.normal(0, noise, paths[step].shape))))
        forecast, stages = tracker.forecast(15), np.array([5, 15])
        squared = ((forecast.means[:, stages] - paths[step + stages].swapaxes(0, 1)) ** 2).sum(2)
        missed.append(squared > chi2.ppf(0.99, 2) * forecast.covariances[:, stages, 0, 0])
    rates = np.mean(missed[100:], axis=(0, 1))
    assert (rates < 0.022).all()
    assert rates[1] > 0.001  # the first seconds' misses keep it cautious for minutes


def test_reversals_widen_the_next_step_and_are_followed_within_two_frames():
    def run(period):
        tracker, position = Tracker(0.1, 0.3), np.zeros((5, 2))
        position[:, 1] = 3 * np.arange(5)
        for step in range(1, 303):
            velocities = np.outer((-1.0) ** ((step + 7 * np.arange(5)) // period), (1, 0))
            tracker.update(position := position + 0.1 * velocities)
        assert tracker.velocities[0] == pytest.approx(velocities[0], abs=0.15)
        return np.sqrt(tracker.forecast(1).covariances[:, 1, 0, 0]).min()

    # To reverse at 1 m/s is to be 0.2 m off after one step, and the region is 3 deviations wide.
    assert run(period=1000) < 0.01
    assert run(period=50) > 0.04


def test_a_given_noise_is_not_estimated():
    tracker, rng = Tracker(0.1, 0.3, position_sd=0.2), np.random.default_rng(7)
    for _ in range(30):
        tracker.update(rng.normal(0, 0.01, (1, 2)))
    assert tracker.sensor_sd == 0.2


@pytest.mark.parametrize("way", [(1, 0), (-3, 4), (0, -1), (1, 2, 2)])
def test_an_ellipse_points_the_way_it_travels_and_stays_so_when_it_stops(way):
    way = np.array(way) / np.linalg.norm(way)
    tracker = Tracker(0.1, (2.0, 1.0, 0.5)[: len(way)])
    for step in range(60):
        tracker.update({"car": 0.2 * min(step, 30) * way})
        if step > 5:
            rotation = tracker.forecast(5).rotations[0]
            assert abs(rotation[:, 0] @ way) == pytest.approx(1)
            np.testing.assert_allclose(rotation.T @ rotation, np.eye(len(way)), atol=1e-12)


def test_a_parked_car_points_as_its_detection_says_and_noise_does_not_spin_one():
    told, untold, rng = Tracker(0.1, 1.0), Tracker(0.1, (2, 1)), np.random.default_rng(8)
    for _ in range(100):
        told.update(Detections(rng.normal(0, 0.05, (1, 2)), [(2, 1)], [np.pi / 2]))
        untold.update(rng.normal(0, 0.05, (1, 2)))
    assert told.forecast(1).rotations[0, :, 0] == pytest.approx([0, 1])
    assert untold.forecast(1).rotations[0, :, 0] == pytest.approx([1, 0])


def test_sizes_follow_their_detections_through_shuffles_and_misses():
    tracker = Tracker(0.1, 0.3)
    for _ in range(10):
        tracker.update([(0, 0), (9, 0)], radii=[0.5, (2, 1)])
    tracker.update([(9, 0), (4, 4)])
    assert tracker.forecast(1).semi_axes.tolist() == [[2, 1], [0.3, 0.3], [0.5, 0.5]]


BAD = {
    "row 1 is": [(0, 0), (np.nan, 1)],
    "obstacle 'b' is": {"a": (0, 0), "b": (np.inf, 1)},
    r"got \(2,\)": (1.0, 2.0),
    r"keep their shape \(obstacles, 2\)": [(0, 0, 0)],
    "give sizes apart": [(0, 0, 1, 1)],
    "0 to 1000 obstacles": np.zeros((1001, 2)),
    "positions": [(0, 0), (1,)],
}


@pytest.mark.parametrize("cause", BAD)
def test_a_bad_frame_is_refused_and_changes_nothing(cause):
    tracker = Tracker(0.1, 0.3)
    for step in range(9):
        tracker.update([(0.1 * step, 0)])
    before = pickle.dumps(tracker)
    with pytest.raises(ValueError, match=cause):
        tracker.update(BAD[cause])
    assert pickle.dumps(tracker) == before


@pytest.mark.parametrize(
    ("cause", "call"),
    [
        ("dt", lambda: Tracker(0, 0.3)),
        ("radius", lambda: Tracker(0.1, -1)),
        ("radius of each obstacle", lambda: Tracker(0.1, [0.3] * 5)),
        ("no ids", lambda: Tracker(0.1, {"a": 1}).update([(0, 0)])),
        ("no entry for obstacle 'b'", lambda: Tracker(0.1, {"a": 1}).update({"b": (0, 0)})),
        ("3 semi-axes", lambda: Tracker(0.1, (1, 2, 3)).update([(0, 0)])),
        ("2 entries for 1", lambda: Detections([(0, 0)], [1, 2])),
        ("headings", lambda: Detections([(0, 0)], 1, [np.nan])),
        ("Tracker also takes", lambda: KalmanForecaster(0.1, 1).update(None)),
    ],
)
def test_bad_settings_are_named(cause, call):
    with pytest.raises(ValueError, match=cause):
        call()


def test_copies_go_on_alike_and_a_reset_forgets_everything():
    rng, tracker = np.random.default_rng(9), Tracker(0.1, 0.3)
    frames = [detect(truth, rng, 0.05, 0.1) for truth in zigzag(rng, 40) + lanes(12)[0]]

    def after(one, frames):
        for frame in frames:
            one.update(frame)
        return one.forecast(9).means.tolist(), one.forecast(9).covariances.tolist()

    first = after(tracker, frames[:20])
    copies = copy.deepcopy(tracker), pickle.loads(pickle.dumps(tracker))
    assert [after(one, frames[20:]) for one in copies] == 2 * [after(tracker, frames[20:])]
    tracker.reset()
    assert after(tracker, frames[:20]) == first


@pytest.mark.parametrize("seed", range(40))
def test_any_frames_give_a_finite_forecast_that_never_narrows(seed):
    rng = np.random.default_rng(seed)
    dim, scale, frame = rng.integers(1, 4), 10 ** rng.uniform(-4, 6), []
    tracker = Tracker(10 ** rng.uniform(-3, 1), 10 ** rng.uniform(-2, 1))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the Tracker has had no frame")
        for _ in range(60):
            rows = scale * rng.normal(0, 1, (rng.integers(8), dim)).round(rng.integers(3))
            frame = [None, frame, rows, rows, dict(enumerate(rows))][rng.integers(5)]
            tracker.update(frame)
            forecast = tracker.forecast(6, dim)
            variances = forecast.covariances[..., 0, 0]
            assert np.isfinite(forecast.means).all() and np.isfinite(variances).all()
            assert (np.diff(variances, prepend=0) >= 0).all()
            assert len(set(tracker.ids)) == len(forecast.means) == len(tracker.velocities)


def test_the_kalman_forecaster_questions_shuffled_rows_and_not_ordered_ones():
    rng, forecaster = np.random.default_rng(10), KalmanForecaster(0.1, 0.3)
    paths = zigzag(rng, 300) + lanes(12)[0] + rng.normal(0, 0.05, (300, 12, 2))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for rows in paths:
            forecaster.update(rows)
    with pytest.warns(UserWarning, match="Use Tracker") as caught:
        for rows in paths[:20]:
            forecaster.update(rng.permutation(rows))
    assert len(caught) == 1
