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
from ccmpc_gym.envs.task import single_outcome
from ccmpc_gym.fixed import fix
from ccmpc_gym.obstacles.forecast import Forecast
from ccmpc_gym.obstacles.groups import with_standing_pairs
from ccmpc_gym.obstacles.kalman import KalmanForecaster
from ccmpc_gym.obstacles.rehearsal import FORECASTERS, rehearse
from ccmpc_gym.obstacles.tracking.tracker import Tracker
from ccmpc_gym.tracks.doubts import doubts_about, with_keywords
from ccmpc_gym.tracks.reader import Source, read_tracks
from ccmpc_gym.tracks.replay import Tracks

_WATCH_SECONDS = 3.0  # the tracker watches the scene this long before the robot sets off
_EXACT = 0.001  # metres
_MAX_SUBSTEPS = 10
_NOWHERE = 1e9  # finite, so that distances to it are large and not NaN


class RecordedObstaclesEnv(RobotEnv):
    """See docs/recorded-obstacles.md."""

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
        position_sd: float = _EXACT,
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
                settle = "Pass columns, and fps or time_unit, to confirm this."
                warnings.warn(f"{tracks.description} {settle}", stacklevel=2)
            for doubt in doubts_about(tracks, checks.number("speed", speed, 1e-3, 1e3)):
                warnings.warn(with_keywords(doubt), stacklevel=2)
        super().__init__(
            Crossing(tracks, radius, speed, dt, max_acceleration, max_speed), render_mode
        )
        fix(
            self, tracks=tracks, fps=fps, time_unit=time_unit, columns=columns, scale=scale,
            radius=radius, speed=speed, dt=dt, max_acceleration=max_acceleration,
            max_speed=max_speed, position_sd=position_sd, **asdict(detector),
        )  # fmt: skip
        plain = KalmanForecaster(dt, radius, position_sd=position_sd, speed_sd=speed)
        told = None if position_sd == _EXACT else math.hypot(position_sd, detector_noise)
        tracker = Tracker(dt, radius, position_sd=told, speed_sd=speed)
        self._perception = Perception(detector, tracker, plain)
        # Tracks sampled faster than the robot are not straight within its step.
        self._substeps = int(np.clip(round(dt / tracks.interval), 1, _MAX_SUBSTEPS))

    def sense(self, horizon: int) -> tuple[Array, Forecast]:
        dim = self.tracks.dim
        forecast = self._perception.forecast(horizon, dim)
        return self._state.copy(), with_standing_pairs(forecast, self._state[:dim])

    def warm_up(self) -> None:
        super().warm_up()
        for kind in FORECASTERS:
            rehearse(kind, self.dynamics.dim)

    def scene(self) -> Scene:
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

    def _now(self) -> float:
        return self._route.time + self._steps * self.task.dt

    def _watch(self, time: float) -> None:
        self._present = self.tracks.present(time, time)
        self._positions = self.tracks.positions(self._present, time)
        radii = np.full(len(self._present), self.task.radius)
        self._observed = self._perception.watch(
            self._present, self._positions, radii, self.task.limits, self.np_random
        )

    def _start(self) -> Step:
        self._route, self._steps = self.task.draw_route(self.np_random), 0
        self._state = np.append(self._route.start, np.zeros(self.tracks.dim))
        self._perception.reset()
        for before in range(round(_WATCH_SECONDS / self.task.dt), -1, -1):
            self._watch(self._route.time - before * self.task.dt)
        self._fair = dict.fromkeys(self._present.tolist(), True)
        gaps = np.linalg.norm(self._positions - self._route.start, axis=1) - self.task.radius
        return self._report(gaps.min(initial=np.inf), np.inf, self._state)

    def _advance(self, action: Array) -> Step:
        before, began = self._state, self._now()
        acceleration, dim = action * self.task.max_acceleration, self.tracks.dim

        def robot_at(time: float) -> Array:
            elapsed = max(time - began, 0.0)
            velocity = before[dim:] + elapsed * acceleration
            return np.append(before[:dim] + elapsed * (before[dim:] + velocity) / 2, velocity)

        fair_gap = unfair_gap = np.inf
        tracks, duration = self.tracks, self.task.dt / self._substeps
        for start in began + duration * np.arange(self._substeps):
            end = start + duration
            present = tracks.present(start, end)
            origins, ends = tracks.positions(present, start), tracks.positions(present, end)
            for track, origin in zip(present.tolist(), origins, strict=True):
                if track not in self._fair:
                    distance = np.linalg.norm(origin - robot_at(tracks.first[track])[:dim])
                    self._fair[track] = bool(distance > max(FAIR_DISTANCE, self.task.radius))
            gaps = swept_gaps(
                robot_at(start)[None], robot_at(end)[None], duration, origins[None], ends[None],
                np.full_like(origins, self.task.radius),
            )[0]  # fmt: skip
            fair = np.array([self._fair[track] for track in present.tolist()], dtype=bool)
            fair_gap = gaps[fair].min(initial=fair_gap)
            unfair_gap = gaps[~fair].min(initial=unfair_gap)
        self._state = self.task.dynamics.step(before, acceleration)
        self._steps += 1
        self._watch(self._now())
        return self._report(fair_gap, unfair_gap, before)

    def _report(self, fair_gap: float, unfair_gap: float, before: Array) -> Step:
        route, dim = self._route, self.tracks.dim
        position = self._state[:dim]
        along = (position - route.start) @ route.direction
        astray = np.linalg.norm(position - route.start - along * route.direction)
        outside = ((position < self.task.limits[0]) | (position > self.task.limits[1])).any()
        info = single_outcome(self._state, fair_gap, outside, astray)
        # Padded, because vector environments need one shape; the count says how many are real.
        padded = np.full((self.tracks.most_at_once, dim), _NOWHERE)
        padded[: len(self._positions)] = self._positions
        info |= {"obstacle_positions": padded, "obstacle_count": len(self._positions)}
        info["unfair_collision"] = bool(unfair_gap < 0 <= fair_gap)
        self._collided = info["collision"] or info["unfair_collision"]
        harmed = self._collided or info["out_of_bounds"]
        info["is_success"] = bool(along >= route.length) and not harmed

        progress = float((position - before[:dim]) @ route.direction) / route.length
        reward = progress + info["is_success"] - info["collision"] - info["out_of_bounds"]
        observation = self.task.observe(self._state, route, *self._observed[:2])
        truncated = self._steps >= self.task.max_steps(route)
        return observation, reward, harmed or info["is_success"], truncated, info
