"""CrowdCrossing-v0: the crowd benchmark of CrowdNav++, with collisions counted along each step."""

import math
from dataclasses import asdict

import numpy as np

from ccmpc_gym import checks
from ccmpc_gym.checks import Array
from ccmpc_gym.envs.base import RobotEnv, Step
from ccmpc_gym.envs.crowd.people import MAX_PEOPLE, RING_RADIUS, People, import_pyrvo
from ccmpc_gym.envs.crowd.task import GOAL_TOLERANCE, MAX_STEPS, SIGHT, CrowdTask
from ccmpc_gym.envs.detector import Detector, Perception
from ccmpc_gym.envs.geometry import lengths_of, swept_gaps
from ccmpc_gym.envs.picture import Scene
from ccmpc_gym.envs.task import Observation, single_info
from ccmpc_gym.fixed import fix
from ccmpc_gym.obstacles.forecast import Forecast
from ccmpc_gym.obstacles.kalman import KalmanForecaster
from ccmpc_gym.obstacles.tracking.tracker import Tracker
from ccmpc_gym.obstacles.warm_up import FORECASTERS, warm_up_forecaster

_USUAL_RADIUS = 0.4  # metres, for a false detection; a real one comes with the person's own radius
_HALF_VIEW = RING_RADIUS + 2.5  # metres, so that a frame shows every start


class CrowdCrossingEnv(RobotEnv):
    """Simulates a robot that crosses a square among people who do not see it.

    The action is the robot's velocity in the plane, which is limited to 1 m/s. The task is defined
    in docs/environments.md.

    Args:
        people: how many there are, from 0 to 60.
        detector_noise: the standard deviation of a detection on each axis, in metres.
        detector_misses: the share of the people in sight that a frame lacks.
        detector_ids: if false, the detections come with no ids, in a random order.
        detector_hz: the frames in a second. None gives one frame for each step.
        detector_false: the mean number of false detections in a frame.
        render_mode: "rgb_array", "human" or None.
    """

    task: CrowdTask
    people: int

    def __init__(
        self,
        *,
        people: int = 20,
        detector_noise: float = 0.0,
        detector_misses: float = 0.0,
        detector_ids: bool = True,
        detector_hz: float | None = None,
        detector_false: float = 0.0,
        render_mode: str | None = None,
    ) -> None:
        import_pyrvo()  # a missing extra is reported now, not at the first step
        super().__init__(CrowdTask(), render_mode)
        detector = Detector(
            detector_noise, detector_misses, detector_ids, detector_hz, detector_false
        )
        people = checks.integer("people", people, 0, MAX_PEOPLE)
        fix(self, ("dt", "max_steps"), people=people, **asdict(detector))
        self._robot_radius = self.task.dynamics.radius
        self._perception = Perception(
            detector,
            tracker=Tracker(self.task.dt, _USUAL_RADIUS),
            kalman=KalmanForecaster(self.task.dt, _USUAL_RADIUS, position_sd=0.001),
        )

    def sense(self, horizon: int) -> tuple[Array, Forecast]:
        """Return the robot's position (2,), and a forecast of the people for `horizon` steps."""
        return self._state[:2].copy(), self._perception.forecast(horizon, 2)

    def warm_up(self) -> None:
        """Compile all that an episode needs, including what only some crowds make a tracker do."""
        super().warm_up()
        for kind in FORECASTERS:
            warm_up_forecaster(kind, self.dynamics.dim)

    def scene(self) -> Scene:
        """Return what a frame shows of the task at present."""
        return Scene(
            time=self._steps * self.task.dt,
            limits=_HALF_VIEW * np.array([[-1.0, -1.0], [1.0, 1.0]]),
            route=self._route,
            target=self._goal,
            centres=self._crowd.positions,
            semi_axes=self._crowd.radii[:, None].repeat(2, axis=1),
            collided=self._collided,
            robot_radius=self._robot_radius,
        )

    def _start(self) -> Step:
        self._route = self.task.draw_route(self.np_random)
        start, self._goal = self._route
        self._steps = 0
        self._state = np.append(start, np.zeros(2))  # the position and the velocity
        self._crowd = People(
            self.people, self.task.dt, self._robot_radius, self._route, self.np_random
        )
        self._perception.reset()
        clearance = self._least_gap(self._state, self._crowd.positions)
        return self._report(clearance, position_before=start)

    def _advance(self, action: Array) -> Step:
        velocity = action / max(math.sqrt(action @ action), 1.0)  # at most 1 m/s
        position_before = self._state[:2]
        people_before = self._crowd.positions
        position = self.task.dynamics.step(position_before, velocity)
        self._state = np.concatenate([position, velocity])
        self._steps += 1
        self._crowd.walk()
        clearance = self._least_gap(np.concatenate([position_before, velocity]), people_before)
        self._crowd.renew(np.array([position, self._goal]), self.np_random)
        return self._report(clearance, position_before)

    def _least_gap(self, robot_before: Array, people_before: Array) -> float:
        """Return the least gap to anyone during the step that has just ended, in metres.

        Args:
            robot_before: (4,) the robot's position before the step, and its velocity in the step.
            people_before: (M, 2) the people's positions before the step.
        """
        crowd = self._crowd
        gaps = swept_gaps(
            start=robot_before[None],
            end=self._state[None],
            dt=self.task.dt,
            centres_start=people_before[None],
            centres_end=crowd.positions[None],
            axes=(crowd.radii + self._robot_radius)[:, None].repeat(2, axis=1),
        )
        return float(gaps.min(initial=np.inf))

    def _observe(self) -> Observation:
        """Show the detector the people who are in sight, and return the observation."""
        crowd = self._crowd
        position = self._state[:2]
        distances = lengths_of(crowd.positions - position)
        in_sight = distances - crowd.radii - self._robot_radius <= SIGHT
        positions, velocities, radii = self._perception.watch(
            ids=crowd.ids[in_sight],
            positions=crowd.positions[in_sight],
            radii=crowd.radii[in_sight],
            box=position + np.array([[-SIGHT], [SIGHT]]),
            generator=self.np_random,
        )
        people = np.hstack([positions, velocities])
        return self.task.observe(self._state, self._goal, people, radii)

    def _report(self, clearance: float, position_before: Array) -> Step:
        """Return Gymnasium's result of the step that has just ended."""
        start, goal = self._route
        position = self._state[:2]
        to_goal = goal - [start, position_before, position]
        route_length, distance_before, distance = lengths_of(to_goal).tolist()
        (route_x, route_y), (x, y) = (goal - start).tolist(), (position - start).tolist()
        off_route = abs(route_x * y - route_y * x) / route_length

        info = single_info(self._state, clearance, out_of_bounds=False, tracking_error=off_route)
        self._collided = info["collision"]
        is_success = bool(distance < GOAL_TOLERANCE) and not self._collided
        info["is_success"] = is_success
        info["obstacle_positions"] = self._crowd.positions.copy()

        progress = float((distance_before - distance) / route_length)
        reward = progress + is_success - self._collided  # each of the two events counts as 1
        terminated = self._collided or is_success
        truncated = self._steps >= MAX_STEPS
        return self._observe(), reward, terminated, truncated, info
