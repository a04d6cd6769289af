"""Model predictive controllers with Stable-Baselines3's `predict()` signature."""

from abc import ABC, abstractmethod
from dataclasses import fields, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ccmpc_gym import checks
from ccmpc_gym.batch import ALONE
from ccmpc_gym.checks import Array
from ccmpc_gym.envs.moving_obstacles.scenario import Scenario
from ccmpc_gym.envs.task import Task
from ccmpc_gym.filtering.diagnosis import FallbackWarning
from ccmpc_gym.filtering.plan import Plan
from ccmpc_gym.filtering.surroundings import BoundMargins, Surroundings
from ccmpc_gym.fixed import FixedSettings, fix
from ccmpc_gym.obstacles.batches import obstacles_of
from ccmpc_gym.obstacles.forecast import Forecast
from ccmpc_gym.planning.model import Model
from ccmpc_gym.planning.objective import Cost, Objective
from ccmpc_gym.planning.problem import Problem, rollout
from ccmpc_gym.planning.recovery import optimise
from ccmpc_gym.planning.settings import Settings, override
from ccmpc_gym.planning.solvers import make_solver
from ccmpc_gym.planning.warm_start import CORRECTED, STATUSES, Outcome, WarmStart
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
        self._solver, self._fallbacks = make_solver(solver), FallbackWarning()
        self._model = Model(dynamics, replace(settings, room_to_stop=False))
        self._cost = Cost.uniform(self._model, *weights)
        self._goal = (
            None if goal is None else checks.finite("goal", goal, self._model.position.shape)
        )
        last = None
        if terminal_bounds is not None:
            last = checks.bounds("terminal_bounds", terminal_bounds, dynamics.state_dim)
        self._surroundings = Surroundings(self._model, terminal_bounds=last)
        self._memories: dict[int, tuple[WarmStart, BoundMargins]] = {}  # for each row of a batch
        self.status = ""

    @abstractmethod
    def _obstacles(self, observation: Array) -> Forecast | None: ...

    def _offer(self, action: np.ndarray, inputs: Array) -> np.ndarray:
        weights = self._cost.state_weights[0], self._cost.input_weights[0]
        return Plan(inputs, *weights).attach(action)

    def reset(self) -> None:
        """Forget the last plan."""
        self._memories.clear()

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
        for row in () if episode_start is None else np.flatnonzero(episode_start).tolist():
            self._memories.pop(row, None)
        deadline = self.settings.deadline()
        outcomes = [self._plan(row, one, deadline) for row, one in enumerate(batch)]
        worst = max(outcome.status.item() for outcome in outcomes)
        self.status = "optimal" if worst == CORRECTED else STATUSES[worst]
        firsts = np.array([outcome.plans.inputs[0, 0] for outcome in outcomes])
        actions = (firsts / self._task.action_scale).astype(np.float32)
        if observation.ndim == 2:
            return actions, state
        return self._offer(actions[0], outcomes[0].plans.inputs[0]), state

    def _plan(self, row: int, observation: Array, deadline: float) -> Outcome:
        model, surroundings = self._model, self._surroundings
        states = self._task.read_state(observation)[None]
        # Exactly at rest, it is in a new episode even if nobody said so.
        if row not in self._memories or not states[0, len(model.position) :].any():
            margins = BoundMargins(surroundings.bounds, *states.shape)
            self._memories[row] = WarmStart.fresh(model, 1), margins
        warm, margins = self._memories[row]
        obstacles = obstacles_of(self._obstacles(observation), ALONE)
        constraints = surroundings.constraints(obstacles, margins=margins.at(states))
        problem = Problem.of(model, self._solver, constraints, states, deadline)
        objective = Objective(self._cost, *(one[None].copy() for one in self._targets(observation)))
        outcome, warm = optimise(problem, objective, rollout(problem, warm.inputs), warm)
        self._memories[row] = warm.after(problem, outcome), margins
        self._fallbacks.consider(outcome, self._solver)
        return outcome

    def _targets(self, observation: Array) -> tuple[Array, Array]:
        horizon, size = self.settings.horizon, self._model.dynamics.state_dim
        if self._goal is None:
            return self._task.read_reference(observation, horizon)
        at_rest = np.append(self._goal, np.zeros(size - len(self._goal)))
        return np.tile(at_rest, (horizon + 1, 1)), np.zeros((horizon, len(self._goal)))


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
