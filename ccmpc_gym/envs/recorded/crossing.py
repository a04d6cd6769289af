"""The task of RecordedObstacles-v0: routes through a recording, and the observation's layout."""

from typing import NamedTuple

import numpy as np

from ccmpc_gym import checks
from ccmpc_gym.checks import Array
from ccmpc_gym.envs.task import Observation, as_observation, nearest_slots
from ccmpc_gym.obstacles.forecast import MAX_OBSTACLES
from ccmpc_gym.robots.integrators import double_integrator
from ccmpc_gym.tracks.replay import Tracks

FAIR_DISTANCE = 1.0  # metres; the robot is not blamed for a track that first appears nearer
USUAL_SPEED = 1.0  # m/s
_OBSERVED_OBSTACLES = 8  # the nearest ones; the filter gets all of them
_MAX_SAMPLES = 20_000  # of the recording, from which the routes are drawn
_MAX_CROSSING_STEPS = 20_000
_ROUTE_TRIES = 2000


class Route(NamedTuple):
    """Holds the straight line of one crossing, and when it begins."""

    time: float  # seconds into the recording
    start: Array  # (d,)
    direction: Array  # (d,) a unit vector
    length: float  # metres


class Crossing:
    """Draws routes through the busy part of a recording, and writes and reads the observations.

    It is a `Task`. The robot is a point mass, which moves in the plane if the recording is planar.

    Args:
        tracks: the recording.
        radius: that of the robot and of an obstacle together, in metres.
        speed: that of the crossing, in m/s.
        dt: the seconds in a step.
        max_acceleration: the robot's limit on each axis, in m/s^2.
        max_speed: the robot's limit on each axis, in m/s. None means twice `speed`.
    """

    def __init__(
        self,
        tracks: Tracks,
        radius: float,
        speed: float,
        dt: float,
        max_acceleration: float,
        max_speed: float | None,
    ) -> None:
        checks.integer("the number of tracks at once", tracks.most_at_once, 1, MAX_OBSTACLES)
        self.tracks = tracks
        self.radius = checks.number("radius", radius, 1e-3, 1e3)
        self.speed = checks.number("speed", speed, 1e-3, 1e3)
        self.dt = checks.number("dt", dt, 1e-3, 1)
        self.max_acceleration = checks.number("max_acceleration", max_acceleration, 1e-3, 1e4)
        self.action_scale = self.max_acceleration
        top_speed = 2 * speed if max_speed is None else checks.number("max_speed", max_speed, speed)
        self.clear_distance = self.radius + FAIR_DISTANCE  # from a start to the nearest track

        # Evenly spaced samples stand for all, so that a reset costs the same for any file.
        stride = len(tracks.times) // _MAX_SAMPLES + 1
        self._times = tracks.times[::stride]
        self._points = tracks.points[::stride]
        # The busy samples are the half that lies nearest to the middle of the scene.
        distances = np.linalg.norm(self._points - np.median(self._points, axis=0), axis=1)
        self._busy = np.flatnonzero(distances <= np.median(distances))

        # Routes stay within the first of these boxes (2, d), and the robot within the second.
        outward = np.array([[-1], [1]])
        occupied = np.percentile(self._points, [1, 99], axis=0)
        self._route_box = occupied + outward * self.clear_distance
        self.limits = self._route_box + outward * (self.clear_distance + top_speed)
        self._refuse_a_huge_scene()

        dim = tracks.dim
        top_velocity = np.full(dim, top_speed)
        low, high = self.limits
        self.dynamics = double_integrator(
            dim,
            self.dt,
            (-self.max_acceleration, self.max_acceleration),
            state_bounds=(np.append(low, -top_velocity), np.append(high, top_velocity)),
        )

        # The observation has the state (2 d), the heading (d), the share to go, and the slots.
        self._first_slot = 3 * dim + 1
        self.observation_size = self._first_slot + _OBSERVED_OBSTACLES * (2 * dim + 1)
        self._state_origin = np.append(self.limits.mean(axis=0), np.zeros(dim))
        self._state_scale = np.append(np.ptp(self.limits, axis=0) / 2, top_velocity)
        self._obstacle_scale = np.repeat([4 * self.radius, top_speed], dim)

    def _refuse_a_huge_scene(self) -> None:
        low, high = self._route_box
        diagonal = np.linalg.norm(high - low)
        if diagonal / (self.speed * self.dt) > _MAX_CROSSING_STEPS:
            raise ValueError(
                f"the scene is {diagonal:.0f} m across, over {_MAX_CROSSING_STEPS:,} steps at this "
                f"speed; if the file is not in metres, give --scale (scale= in Python)"
            )

    def draw_route(self, generator: np.random.Generator) -> Route:
        """Return a random route that is not too short, and that starts clear of every track."""
        for _ in range(_ROUTE_TRIES):
            route = self._draw_any_route(generator)
            present = self.tracks.present(route.time, route.time)
            offsets = self.tracks.positions(present, route.time) - route.start
            nearest = np.linalg.norm(offsets, axis=1).min(initial=np.inf)
            if nearest >= self.clear_distance and route.length >= self.clear_distance:
                return route
        raise ValueError("found no start that is clear of every track; check radius and scale")

    def _draw_any_route(self, generator: np.random.Generator) -> Route:
        """Return a level, straight line through a busy spot, which is reached at a busy time."""
        spot = self._points[generator.choice(self._busy)]
        angle = generator.uniform(0, 2 * np.pi)
        direction = np.array([np.cos(angle), np.sin(angle), 0.0])[: self.tracks.dim]

        # The line reaches past most of the samples, both behind the spot and ahead of it.
        low, high = np.percentile((self._points - spot) @ direction, [5, 95])
        behind = min(max(-low, 0) + self.clear_distance, self._distance_to_edge(spot, -direction))
        ahead = min(max(high, 0) + self.clear_distance, self._distance_to_edge(spot, direction))
        length = behind + ahead

        # The time is drawn apart from the spot, so no meeting is arranged.
        time_at_spot = self._times[generator.choice(self._busy)]
        latest_start = self.tracks.duration - length / self.speed
        time = max(min(time_at_spot - behind / self.speed, latest_start), 0.0)
        return Route(float(time), spot - behind * direction, direction, float(length))

    def _distance_to_edge(self, point: Array, direction: Array) -> float:
        """Return the metres from `point` along `direction` to where that leaves the routes' box."""
        moving = direction != 0
        to_sides = (self._route_box - point)[:, moving] / direction[moving]
        return float(to_sides.max(axis=0).min())

    def max_steps(self, route: Route) -> int:
        """Return the time limit in steps, which is three times what a straight crossing takes."""
        return int(3 * route.length / (self.speed * self.dt)) + 1

    def observe(
        self, state: Array, route: Route, positions: Array, velocities: Array
    ) -> Observation:
        """Return the observation of the robot, its goal and the nearest obstacles.

        Args:
            state: (2 d,) the robot's position and velocity.
            route: the crossing that it is making.
            positions: (M, d) of the obstacles.
            velocities: (M, d) of the obstacles.
        """
        dim = self.tracks.dim
        position = state[:dim]
        # Aiming past the far end keeps the robot from slowing just short of it.
        to_aim = route.start + (route.length + self.clear_distance) * route.direction - position
        heading = to_aim / max(float(np.linalg.norm(to_aim)), 1e-9)
        share_to_go = 1 - (position - route.start) @ route.direction / route.length
        relative = np.hstack([positions, velocities]).reshape(-1, 2 * dim) - state
        return as_observation(
            (state - self._state_origin) / self._state_scale,
            heading,
            [share_to_go],
            nearest_slots(relative / self._obstacle_scale, dim, _OBSERVED_OBSTACLES),
        )

    def read_state(self, observation: Array) -> Array:
        """Return the robot's position and velocity (2 d,)."""
        return observation[: len(self._state_scale)] * self._state_scale + self._state_origin

    def read_reference(self, observation: Array, horizon: int) -> tuple[Array, Array]:
        """Return the states and inputs that follow the heading at the crossing's speed."""
        dim = self.tracks.dim
        position = self.read_state(observation)[:dim]
        heading = observation[2 * dim : 3 * dim]
        velocity = self.speed * heading
        states = np.tile(np.append(position, velocity), (horizon + 1, 1))
        states[:, :dim] += np.outer(self.dt * np.arange(horizon + 1), velocity)
        return states, np.zeros((horizon, dim))

    def read_obstacles(self, observation: Array) -> tuple[Array, Array]:
        """Return the observed obstacles' positions and velocities (M, d), less the robot's."""
        dim = self.tracks.dim
        slots = observation[self._first_slot :].reshape(_OBSERVED_OBSTACLES, -1)
        is_present = slots[:, -1] > 0
        relative = slots[is_present, :-1] * self._obstacle_scale
        return relative[:, :dim], relative[:, dim:]
