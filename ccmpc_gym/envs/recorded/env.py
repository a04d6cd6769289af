"""RecordedObstacles-v0: cross a scene while recorded tracks replay."""

import math
import warnings
from dataclasses import asdict

import numpy as np

from ccmpc_gym import checks
from ccmpc_gym.checks import Array
from ccmpc_gym.envs.base import RobotEnv, Step
from ccmpc_gym.envs.detector import Detector, Perception
from ccmpc_gym.envs.geometry import swept_gaps
from ccmpc_gym.envs.picture import Scene
from ccmpc_gym.envs.recorded.crossing import FAIR_DISTANCE, USUAL_SPEED, Crossing
from ccmpc_gym.envs.task import Observation, single_info
from ccmpc_gym.fixed import fix
from ccmpc_gym.obstacles.forecast import Forecast
from ccmpc_gym.obstacles.groups import with_standing_pairs
from ccmpc_gym.obstacles.kalman import KalmanForecaster
from ccmpc_gym.obstacles.tracking.tracker import Tracker
from ccmpc_gym.obstacles.warm_up import FORECASTERS, warm_up_forecaster
from ccmpc_gym.tracks.doubts import doubts_about, with_keywords
from ccmpc_gym.tracks.reader import Source, read_tracks
from ccmpc_gym.tracks.replay import Tracks

_WATCH_SECONDS = 3.0  # the tracker watches the scene this long before the robot sets off
_DEFAULT_POSITION_SD = 0.001  # metres
_MAX_SUBSTEPS = 10  # into which a step is cut, to check it for collisions
_NOWHERE = 1e9  # pads `obstacle_positions`; finite, so that distances to it are large and not NaN


class RecordedObstaclesEnv(RobotEnv):
    """Replays recorded tracks, while a robot crosses the busy part of the scene.

    The action is the robot's acceleration, as a share of `max_acceleration`. The task and the
    files that it reads are defined in docs/environments.md.

    Args:
        tracks: the path of a track file, or a pandas `DataFrame`.
        fps: the frames in a second, if the file has a frame column.
        time_unit: "s", "ms", "us" or "ns", if the file has a time column.
        columns: the columns in order, as in `frame,id,_,x,y`, where `_` skips one. Or the columns
            by name or number, as in `id=ped,x=3,y=4`.
        scale: the metres in one unit of the file.
        radius: the radius of the robot and of an obstacle together, in metres.
        speed: the speed of the crossing, in m/s.
        dt: the seconds in a step.
        max_acceleration: the robot's limit on each axis, in m/s^2.
        max_speed: the robot's limit on each axis, in m/s. None means twice `speed`.
        position_sd: the error of the recorded positions, in metres. If you leave the default, the
            tracker estimates it.
        detector_noise: the standard deviation of a detection on each axis, in metres.
        detector_misses: the share of the obstacles that a frame lacks.
        detector_ids: if false, the detections come with no ids, in a random order.
        detector_hz: the detector's frames in a second. None gives one frame for each step.
        detector_false: the mean number of false detections in a frame.
        render_mode: "rgb_array", "human" or None.
    """

    task: Crossing
    tracks: Tracks

    def __init__(
        self,
        tracks: Source | Tracks,
        *,
        fps: float | None = None,
        time_unit: str | None = None,
        columns: str | None = None,
        scale: float | None = None,
        radius: float = 0.5,
        speed: float = USUAL_SPEED,
        dt: float = 0.1,
        max_acceleration: float = 4.0,
        max_speed: float | None = None,
        position_sd: float = _DEFAULT_POSITION_SD,
        detector_noise: float = 0.0,
        detector_misses: float = 0.0,
        detector_ids: bool = True,
        detector_hz: float | None = None,
        detector_false: float = 0.0,
        render_mode: str | None = None,
    ) -> None:
        detector = Detector(
            detector_noise, detector_misses, detector_ids, detector_hz, detector_false
        )
        if not isinstance(tracks, Tracks):
            tracks = read_tracks(tracks, fps, time_unit, columns, scale)
            if columns is None or (fps is None and time_unit is None):
                advice = "Pass columns, and fps or time_unit, to confirm this."
                warnings.warn(f"{tracks.description} {advice}", stacklevel=2)
            for doubt in doubts_about(tracks, checks.number("speed", speed, 1e-3, 1e3)):
                warnings.warn(with_keywords(doubt), stacklevel=2)
        task = Crossing(tracks, radius, speed, dt, max_acceleration, max_speed)
        super().__init__(task, render_mode)
        fix(
            self,
            tracks=tracks,
            fps=fps,
            time_unit=time_unit,
            columns=columns,
            scale=scale,
            radius=radius,
            speed=speed,
            dt=dt,
            max_acceleration=max_acceleration,
            max_speed=max_speed,
            position_sd=position_sd,
            **asdict(detector),
        )

        kalman = KalmanForecaster(dt, radius, position_sd=position_sd, speed_sd=speed)
        detection_sd = None  # the tracker estimates it, unless the user has stated it
        if position_sd != _DEFAULT_POSITION_SD:
            detection_sd = math.hypot(position_sd, detector_noise)
        tracker = Tracker(dt, radius, position_sd=detection_sd, speed_sd=speed)
        self._perception = Perception(detector, tracker, kalman)
        # Tracks sampled faster than the robot are not straight within its step.
        self._substeps = int(np.clip(round(dt / tracks.interval), 1, _MAX_SUBSTEPS))

    def sense(self, horizon: int) -> tuple[Array, Forecast]:
        """Return the robot's state (2 d,), and a forecast of the obstacles for `horizon` steps."""
        dim = self.tracks.dim
        forecast = self._perception.forecast(horizon, dim)
        return self._state.copy(), with_standing_pairs(forecast, self._state[:dim])

    def warm_up(self) -> None:
        """Compile all that an episode needs, including what only some scenes make a tracker do."""
        super().warm_up()
        for kind in FORECASTERS:
            warm_up_forecaster(kind, self.dynamics.dim)

    def scene(self) -> Scene:
        """Return what a frame shows of the task at present."""
        route = self._route
        goal = route.start + route.length * route.direction
        return Scene(
            time=self._steps * self.task.dt,
            limits=self.task.limits,
            route=np.array([route.start, goal]),
            target=goal,
            centres=self._positions,
            semi_axes=np.full_like(self._positions, self.task.radius),
            collided=self._collided,
        )

    def _start(self) -> Step:
        self._route = self.task.draw_route(self.np_random)
        self._steps = 0
        self._state = np.append(self._route.start, np.zeros(self.tracks.dim))
        self._perception.reset()
        for steps_before in range(round(_WATCH_SECONDS / self.task.dt), 0, -1):
            self._watch(self._route.time - steps_before * self.task.dt)
        observation = self._observe()
        # A track is fair unless it first appears too near the robot. The start is clear of these.
        self._is_fair = dict.fromkeys(self._present.tolist(), True)
        gaps = np.linalg.norm(self._positions - self._route.start, axis=1) - self.task.radius
        fair_gap = gaps.min(initial=np.inf)
        return self._report(observation, fair_gap, unfair_gap=np.inf, state_before=self._state)

    def _advance(self, action: Array) -> Step:
        state_before = self._state
        acceleration = action * self.task.max_acceleration
        fair_gap, unfair_gap = self._least_gaps(acceleration)
        self._state = self.task.dynamics.step(state_before, acceleration)
        self._steps += 1
        return self._report(self._observe(), fair_gap, unfair_gap, state_before)

    def _now(self) -> float:
        """Return the seconds into the recording."""
        return self._route.time + self._steps * self.task.dt

    def _watch(self, time: float) -> tuple[Array, Array]:
        """Show the detector the tracks at `time`; return its positions and velocities (M, d)."""
        self._present = self.tracks.present(time, time)
        self._positions = self.tracks.positions(self._present, time)
        radii = np.full(len(self._present), self.task.radius)
        positions, velocities, _ = self._perception.watch(
            self._present, self._positions, radii, self.task.limits, self.np_random
        )
        return positions, velocities

    def _observe(self) -> Observation:
        positions, velocities = self._watch(self._now())
        return self.task.observe(self._state, self._route, positions, velocities)

    def _least_gaps(self, acceleration: Array) -> tuple[float, float]:
        """Return the least gaps in the coming step: to the fair tracks, and to the unfair ones."""
        tracks = self.tracks
        radius = self.task.radius
        now = self._now()
        duration = self.task.dt / self._substeps
        fair_gap = np.inf
        unfair_gap = np.inf
        for start in now + duration * np.arange(self._substeps):
            end = start + duration
            present = tracks.present(start, end)
            centres_start = tracks.positions(present, start)
            centres_end = tracks.positions(present, end)
            for track, centre in zip(present.tolist(), centres_start, strict=True):
                if track not in self._is_fair:
                    robot = self._state_after(tracks.first[track] - now, acceleration)
                    distance = np.linalg.norm(centre - robot[: tracks.dim])
                    self._is_fair[track] = bool(distance > max(FAIR_DISTANCE, radius))
            gaps = swept_gaps(
                start=self._state_after(start - now, acceleration)[None],
                end=self._state_after(end - now, acceleration)[None],
                dt=duration,
                centres_start=centres_start[None],
                centres_end=centres_end[None],
                axes=np.full_like(centres_start, radius),
            )[0]
            is_fair = np.array([self._is_fair[track] for track in present.tolist()], dtype=bool)
            fair_gap = gaps[is_fair].min(initial=fair_gap)
            unfair_gap = gaps[~is_fair].min(initial=unfair_gap)
        return fair_gap, unfair_gap

    def _state_after(self, seconds: float, acceleration: Array) -> Array:
        """Return the robot's state `seconds` into the coming step. A negative time counts as 0."""
        seconds = max(seconds, 0.0)
        dim = len(acceleration)
        position = self._state[:dim]
        velocity = self._state[dim:]
        new_velocity = velocity + seconds * acceleration
        return np.append(position + seconds * (velocity + new_velocity) / 2, new_velocity)

    def _report(
        self, observation: Observation, fair_gap: float, unfair_gap: float, state_before: Array
    ) -> Step:
        """Return Gymnasium's result of the step that has just ended."""
        route = self._route
        limits = self.task.limits
        dim = self.tracks.dim
        position = self._state[:dim]
        along_route = (position - route.start) @ route.direction
        off_route = np.linalg.norm(position - route.start - along_route * route.direction)
        is_outside = ((position < limits[0]) | (position > limits[1])).any()

        info = single_info(self._state, fair_gap, is_outside, tracking_error=off_route)
        # Padded, because vector environments need one shape; the count says how many are real.
        padded = np.full((self.tracks.most_at_once, dim), _NOWHERE)
        padded[: len(self._positions)] = self._positions
        info["obstacle_positions"] = padded
        info["obstacle_count"] = len(self._positions)
        info["unfair_collision"] = bool(unfair_gap < 0 <= fair_gap)
        self._collided = info["collision"] or info["unfair_collision"]
        has_failed = self._collided or info["out_of_bounds"]
        is_success = bool(along_route >= route.length) and not has_failed
        info["is_success"] = is_success

        # Each of the three events counts as 1. An unfair collision is not punished.
        progress = float((position - state_before[:dim]) @ route.direction) / route.length
        reward = progress + is_success - info["collision"] - info["out_of_bounds"]
        terminated = has_failed or is_success
        truncated = self._steps >= self.task.max_steps(route)
        return observation, reward, terminated, truncated, info
