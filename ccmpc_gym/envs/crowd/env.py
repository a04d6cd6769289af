"""CrowdCrossing-v0: the crowd benchmark of CrowdNav++, with collisions counted along each step."""

from dataclasses import asdict

import numpy as np

from ccmpc_gym import checks
from ccmpc_gym.checks import Array
from ccmpc_gym.envs.base import RobotEnv, Step
from ccmpc_gym.envs.crowd.people import MAX_PEOPLE, RING, People, orca
from ccmpc_gym.envs.crowd.task import ARRIVED, MAX_STEPS, SIGHT, CrowdTask
from ccmpc_gym.envs.detector import Detector, Perception
from ccmpc_gym.envs.geometry import swept_gaps
from ccmpc_gym.envs.picture import Scene
from ccmpc_gym.envs.task import single_outcome
from ccmpc_gym.fixed import fix
from ccmpc_gym.obstacles.forecast import Forecast
from ccmpc_gym.obstacles.kalman import KalmanForecaster
from ccmpc_gym.obstacles.rehearsal import FORECASTERS, rehearse
from ccmpc_gym.obstacles.tracking.tracker import Tracker

_USUAL_RADIUS = 0.4  # metres; each person brings their own


class CrowdCrossingEnv(RobotEnv):
    """See docs/crowd.md."""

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
        orca()  # a missing extra is reported now, not at the first step
        super().__init__(CrowdTask(), render_mode)
        detector = Detector(
            detector_noise, detector_misses, detector_ids, detector_hz, detector_false
        )
        people = checks.integer("people", people, 0, MAX_PEOPLE)
        fix(self, ("dt", "max_steps"), people=people, **asdict(detector))
        self._radius, dt = self.task.dynamics.radius, self.task.dt
        plain = KalmanForecaster(dt, _USUAL_RADIUS, position_sd=0.001)
        self._perception = Perception(detector, Tracker(dt, _USUAL_RADIUS), plain)

    def sense(self, horizon: int) -> tuple[Array, Forecast]:
        return self._state[:2].copy(), self._perception.forecast(horizon, 2)

    def warm_up(self) -> None:
        super().warm_up()
        for kind in FORECASTERS:
            rehearse(kind, self.dynamics.dim)

    def scene(self) -> Scene:
        return Scene(
            time=self._steps * self.task.dt,
            limits=(RING + 2.5) * np.array([[-1.0, -1.0], [1.0, 1.0]]),
            route=self._route,
            target=self._route[1],
            centres=self._crowd.positions,
            semi_axes=self._crowd.radii[:, None].repeat(2, axis=1),
            collided=self._collided,
            robot_radius=self._radius,
        )

    def _start(self) -> Step:
        self._route, self._steps = self.task.draw_route(self.np_random), 0
        self._state = np.append(self._route[0], np.zeros(2))
        self._crowd = People(self.people, self.task.dt, (self._route, self._radius), self.np_random)
        self._perception.reset()
        return self._report(self._least_gap(self._state, self._crowd.positions), self._state)

    def _advance(self, action: Array) -> Step:
        velocity = action / max(float(np.linalg.norm(action)), 1.0)
        start, before = np.append(self._state[:2], velocity), self._crowd.positions
        self._state = np.append(self.task.dynamics.step(start[:2], velocity), velocity)
        self._steps += 1
        self._crowd.walk()
        clearance = self._least_gap(start, before)
        robot = np.array([self._state[:2], self._route[1]]), self._radius
        self._crowd.turn_over(robot, self.np_random)
        return self._report(clearance, start)

    def _least_gap(self, start: Array, before: Array) -> float:
        """From the robot at `start` and the people at `before`, to where they all are now."""
        crowd = self._crowd
        axes = (crowd.radii + self._radius)[:, None].repeat(2, axis=1)
        gaps = swept_gaps(
            start[None], self._state[None], self.task.dt, before[None], crowd.positions[None], axes
        )
        return float(gaps.min(initial=np.inf))

    def _watch(self) -> np.ndarray:
        crowd = self._crowd
        gaps = (
            np.linalg.norm(crowd.positions - self._state[:2], axis=1) - crowd.radii - self._radius
        )
        seen, box = gaps <= SIGHT, self._state[:2] + np.array([[-SIGHT], [SIGHT]])
        *people, radii = self._perception.watch(
            crowd.ids[seen], crowd.positions[seen], crowd.radii[seen], box, self.np_random
        )
        return self.task.observe(self._state, self._route[1], np.hstack(people), radii)

    def _report(self, clearance: float, before: Array) -> Step:
        (start, goal), position = self._route, self._state[:2]
        length, earlier, left = np.linalg.norm(goal - [start, before[:2], position], axis=1)
        astray = abs(np.linalg.det([goal - start, position - start])) / length
        info = single_outcome(self._state, clearance, False, astray)
        self._collided = info["collision"]
        info["is_success"] = bool(left < ARRIVED) and not self._collided
        info["obstacle_positions"] = self._crowd.positions.copy()
        reward = float((earlier - left) / length) + info["is_success"] - self._collided
        ended = self._collided or info["is_success"]
        return self._watch(), reward, ended, self._steps >= MAX_STEPS, info
