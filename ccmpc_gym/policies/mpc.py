"""Model predictive controllers with Stable-Baselines3's `predict()` signature."""

from abc import ABC, abstractmethod
from dataclasses import fields, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ccmpc_gym import checks
from ccmpc_gym.checks import Array
from ccmpc_gym.envs.moving_obstacles.scenario import Scenario
from ccmpc_gym.envs.task import Task
from ccmpc_gym.filtering.plan import Plan
from ccmpc_gym.filtering.surroundings import Reading, Surroundings
from ccmpc_gym.fixed import FixedSettings, fix
from ccmpc_gym.obstacles.forecast import Forecast
from ccmpc_gym.planning.cost import Cost, Objective
from ccmpc_gym.planning.model import Model
from ccmpc_gym.planning.planner import STATUSES, Outcome, Planner
from ccmpc_gym.planning.settings import Settings, override
from ccmpc_gym.robots.dynamics import Bounds

_KEYWORDS = (
    "solver", "state_weights", "input_weights", "terminal_weights", "terminal_bounds", "goal",
    "lyapunov_rate", "lyapunov_weight",
)  # fmt: skip


def task_of(env: Any) -> Task:
    """The task of one of our environments, however wrapped; None gives the default scenario."""
    if env is None:
        return Scenario()
    task = getattr(getattr(env, "unwrapped", env), "task", None)
    if not hasattr(task, "read_reference"):
        raise ValueError(f"env must be one of this package's environments, got {env!r:.80}")
    return task  # type: ignore[return-value]


class _TrackingMPC(FixedSettings, ABC):
    """Follows the task's reference, or heads for a goal, from the observation alone."""

    settings: Settings

    def __init__(
        self,
        env: Any,
        settings: Settings,
        solver: str,
        weights: tuple[ArrayLike, ArrayLike],
        goal: ArrayLike | None,
        terminal_bounds: Bounds | None = None,
    ) -> None:
        self._task = task_of(env)
        dynamics = self._task.dynamics
        fix(self, (*_KEYWORDS, *(one.name for one in fields(Settings))), settings=settings)
        self._solver = solver
        self._model = Model(dynamics, replace(settings, room_to_stop=False))
        self._cost = Cost.uniform(self._model, *weights)
        self._goal = None if goal is None else checks.finite("goal", goal, (dynamics.dim,))
        self._terminal_bounds = None
        if terminal_bounds is not None:
            self._terminal_bounds = checks.bounds(
                "terminal_bounds", terminal_bounds, dynamics.state_dim
            )
        self._rows: list[tuple[Planner, Surroundings]] = []
        self._add_row()
        self.status = ""

    def _add_row(self) -> None:
        """Each row of a batch of observations has a memory of its own."""
        surroundings = Surroundings(self._model, terminal_bounds=self._terminal_bounds)
        self._rows.append((Planner(self._model, self._solver), surroundings))

    @abstractmethod
    def _obstacles(self, observation: Array) -> Forecast | None: ...

    def _offer(self, action: np.ndarray, inputs: Array) -> np.ndarray:
        weights = self._cost.state_weights[0], self._cost.input_weights[0]
        return Plan(inputs, *weights).attach(action)

    def reset(self) -> None:
        """Forget the last plan."""
        for row in range(len(self._rows)):
            self._reset_row(row)

    def _reset_row(self, row: int) -> None:
        for memory in self._rows[row]:
            memory.reset(0)

    def predict(
        self,
        observation: ArrayLike,
        state: Any = None,
        episode_start: ArrayLike | None = None,
        deterministic: bool = True,
    ) -> tuple[np.ndarray, Any]:
        """The action for one observation, or the actions for a batch; and `state`, untouched.

        Afterwards `status` is "optimal", "relaxed" (no feasible plan was found, and this is the
        least bad one) or "fallback" (the solver failed). For a batch it is the worst of them.
        """
        observation = checks.finite("observation", observation)
        size = self._task.observation_size
        if observation.ndim not in (1, 2) or observation.shape[-1] != size:
            raise ValueError(
                f"observation must have shape ({size},) or (batch, {size}), got "
                f"{observation.shape}; pass the environment to {type(self).__name__}(env)"
            )
        batch = observation.reshape(-1, size)
        while len(self._rows) < len(batch):
            self._add_row()
        if episode_start is not None:
            for row in np.flatnonzero(episode_start):
                self._reset_row(int(row))
        plans, statuses = zip(*(self._plan(*pair) for pair in enumerate(batch)), strict=True)
        self.status = STATUSES[max(statuses)]
        firsts = np.array([plan.inputs[0] for plan in plans])
        actions = (firsts / self._task.action_scale).astype(np.float32)
        if observation.ndim == 2:
            return actions, state
        return self._offer(actions[0], plans[0].inputs), state

    def _plan(self, row: int, observation: Array) -> Outcome:
        (planner, surroundings), horizon = self._rows[row], self.settings.horizon
        state = self._task.read_state(observation)
        if not state[self._model.dynamics.dim :].any():
            self._reset_row(row)  # exactly at rest: a new episode, even if nobody said so
        problem = surroundings.problem(0, Reading(state, self._obstacles(observation)))
        if self._goal is None:
            targets = self._task.read_reference(observation, horizon)
        else:
            at_rest = np.append(self._goal, np.zeros(len(state) - len(self._goal)))
            targets = np.tile(at_rest, (horizon + 1, 1)), np.zeros((horizon, len(self._goal)))
        return planner.solve(0, problem, Objective(self._cost, *targets))


class NominalMPC(_TrackingMPC):
    """The paper's tracking MPC. It ignores obstacles, and offers its plan to a `SafetyFilter`.

    Args:
        env: the environment whose observations it reads; None means the default scenario.
        state_weights, input_weights: the diagonals of Q and R.
        goal: a position to reach, in place of the reference.
    """

    def __init__(
        self,
        env: Any = None,
        *,
        horizon: int = 15,
        state_weights: ArrayLike = 1000.0,
        input_weights: ArrayLike = 1.0,
        goal: ArrayLike | None = None,
        solver: str = "daqp",
    ) -> None:
        settings = Settings(horizon=horizon, keep_bounds=True)
        super().__init__(env, settings, solver, (state_weights, input_weights), goal)

    def _obstacles(self, observation: Array) -> None:
        return None


class CCMPCCBF(_TrackingMPC):
    """The paper's one-shot controller: tracking and chance-constrained barriers in one problem.

    `use_noise=False` makes it the deterministic MPC-CBF, and `gamma=1` makes it CC-MPC-DC.

    Args:
        env, state_weights, input_weights, goal: as for `NominalMPC`.
        terminal_weights: the diagonal of P, the last stage's weight; None means Q.
        terminal_bounds: `(low, high)` for the last predicted state.
        lyapunov_rate: asks `V(next) <= (1 - rate) V(now) + slack` of each stage, where V is the
            terminal cost of the tracking error. None leaves the constraint out.
        lyapunov_weight: the price of the squared slack.
        overrides: any of the filter's settings, such as `horizon`, `gamma` or `confidence`.
    """

    def __init__(
        self,
        env: Any = None,
        *,
        solver: str = "clarabel",
        state_weights: ArrayLike = 1000.0,
        input_weights: ArrayLike = 1.0,
        terminal_weights: ArrayLike | None = None,
        terminal_bounds: Bounds | None = None,
        goal: ArrayLike | None = None,
        lyapunov_rate: float | None = None,
        lyapunov_weight: float = 0.01,
        **overrides: Any,
    ) -> None:
        settings = override(Settings(keep_bounds=True), overrides)
        if settings.delay or settings.watch_model:
            raise ValueError(
                "delay and watch_model are settings of the filter alone; for such a robot, use "
                "NominalMPC with a SafetyFilter"
            )
        weights = (state_weights, input_weights)
        super().__init__(env, settings, solver, weights, goal, terminal_bounds)
        if not isinstance(self._task, Scenario):
            raise ValueError(
                "CCMPCCBF needs the motion model of MovingObstacles-v0; among other "
                "obstacles, use NominalMPC with a SafetyFilter"
            )
        self._scenario = self._task
        if terminal_weights is not None:
            last = self._cost.state_weights[-1]
            last[:] = checks.spread("terminal_weights", terminal_weights, last.shape, 0)
        weight = checks.number("lyapunov_weight", lyapunov_weight, 0)
        if lyapunov_rate is not None:
            rate = checks.number("lyapunov_rate", lyapunov_rate, 0, 1)
            self._cost = replace(self._cost, lyapunov_rate=rate, lyapunov_weight=weight)

    def _obstacles(self, observation: Array) -> Forecast:
        return self._scenario.read_forecast(observation, self.settings.horizon)
