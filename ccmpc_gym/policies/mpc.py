"""Model predictive controllers with Stable-Baselines3's `predict()` signature."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ccmpc_gym import checks
from ccmpc_gym.batch import ALONE
from ccmpc_gym.checks import Array
from ccmpc_gym.envs.moving_obstacles.scenario import Scenario
from ccmpc_gym.envs.task import Task
from ccmpc_gym.filtering.alarms import FallbackWarning
from ccmpc_gym.filtering.builder import BoundMargins, ConstraintBuilder
from ccmpc_gym.filtering.plan import Plan
from ccmpc_gym.filtering.strategies.paper import PaperStrategy
from ccmpc_gym.fixed import FixedSettings, fix
from ccmpc_gym.obstacles.batches import obstacles_of
from ccmpc_gym.obstacles.forecast import Forecast
from ccmpc_gym.planning.objective import Cost, Objective
from ccmpc_gym.planning.problem import Problem, rollout
from ccmpc_gym.planning.recovery import optimise
from ccmpc_gym.planning.settings import SETTING_NAMES, Settings, override
from ccmpc_gym.planning.solvers import make_solver
from ccmpc_gym.planning.status import PASSED, STATUSES, classify
from ccmpc_gym.planning.warm_start import Decision, WarmStart
from ccmpc_gym.robots.actuators.actuator import DIRECT
from ccmpc_gym.robots.dynamics import Bounds

_KEYWORDS = (
    "solver",
    "state_weights",
    "input_weights",
    "terminal_weights",
    "terminal_bounds",
    "goal",
    "lyapunov_rate",
    "lyapunov_weight",
)


def task_of(env: Any) -> Task:
    """Return the task of one of our environments, however wrapped, or for None the default."""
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
        state_weights: ArrayLike,
        input_weights: ArrayLike,
        goal: ArrayLike | None,
        terminal_bounds: Bounds | None = None,
    ) -> None:
        self._task = task_of(env)
        dynamics = self._task.dynamics
        fix(self, (*_KEYWORDS, *SETTING_NAMES), settings=settings)
        self._solver = make_solver(solver)
        self._fallbacks = FallbackWarning()
        self._strategy = PaperStrategy(dynamics, replace(settings, room_to_stop=False), DIRECT, 0)
        self._model = self._strategy.model
        self._cost = Cost.uniform(self._model, state_weights, input_weights)
        self._goal = None
        if goal is not None:
            self._goal = checks.finite("goal", goal, self._model.position.shape)
        last = None
        if terminal_bounds is not None:
            last = checks.bounds("terminal_bounds", terminal_bounds, dynamics.state_dim)
        self._builder = ConstraintBuilder(self._model, terminal_bounds=last)
        self._memories: dict[int, tuple[WarmStart, BoundMargins]] = {}  # by index in a batch
        self.status = ""

    @abstractmethod
    def _obstacles(self, observation: Array) -> Forecast | None: ...

    def _offer(self, action: np.ndarray, inputs: Array) -> np.ndarray:
        return Plan(inputs, self._cost.state_weights[0], self._cost.input_weights[0]).attach(action)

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
        """Return the action for one observation, or the actions for a batch; and `state` as it is.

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
        if episode_start is not None:
            for index in np.flatnonzero(episode_start).tolist():
                self._memories.pop(index, None)
        deadline = self.settings.deadline()
        decisions = [self._plan(index, seen, deadline) for index, seen in enumerate(batch)]
        worst = max(classify(one.safe, one.solved, one.warm.changed).item() for one in decisions)
        self.status = "optimal" if worst == PASSED else STATUSES[worst]
        firsts = np.array([decision.plans.inputs[0, 0] for decision in decisions])
        actions = (firsts / self._task.action_scale).astype(np.float32)
        if observation.ndim == 2:
            return actions, state
        return self._offer(actions[0], decisions[0].plans.inputs[0]), state

    def _plan(self, index: int, observation: Array, deadline: float) -> Decision:
        model = self._model
        states = self._task.read_state(observation)[None]
        # Exactly at rest, it is in a new episode even if nobody said so.
        if index not in self._memories or not states[0, len(model.position) :].any():
            margins = BoundMargins(self._builder.bounds, *states.shape)
            self._memories[index] = WarmStart.fresh(model, 1), margins
        warm, margins = self._memories[index]
        obstacles = obstacles_of(self._obstacles(observation), ALONE)
        constraints = self._builder.constraints(obstacles, margins=margins.at(states))
        problem = Problem.of(model, constraints, states, None, self._solver, deadline)
        state_targets, input_targets = self._targets(observation)
        objective = Objective(self._cost, state_targets[None].copy(), input_targets[None].copy())
        decision = optimise(problem, objective, rollout(problem, warm.inputs), warm)
        own_input = decision.plans.inputs[:, 0]  # a controller proposes what it applies
        decision = self._strategy.carried_over(problem, own_input, decision)
        self._memories[index] = decision.warm, margins
        self._fallbacks.consider(problem, decision)
        return decision

    def _targets(self, observation: Array) -> tuple[Array, Array]:
        horizon = self.settings.horizon
        size = self._model.dynamics.state_dim
        if self._goal is None:
            return self._task.read_reference(observation, horizon)
        at_rest = np.append(self._goal, np.zeros(size - len(self._goal)))
        return np.tile(at_rest, (horizon + 1, 1)), np.zeros((horizon, len(self._goal)))


class NominalMPC(_TrackingMPC):
    """Is the paper's tracking MPC. It ignores obstacles, and offers its plan to a `SafetyFilter`.

    Args:
        env: the environment whose observations it reads; None means the default scenario.
        horizon: the steps of a plan.
        state_weights: the diagonal of Q.
        input_weights: the diagonal of R.
        goal: a position to reach, in place of the reference.
        solver: as for a `PredictiveFilter`.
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
        super().__init__(env, settings, solver, state_weights, input_weights, goal)

    def _obstacles(self, observation: Array) -> None:
        return None


class CCMPCCBF(_TrackingMPC):
    """Is the paper's one-shot controller: tracking and chance constraints in one problem.

    `use_noise=False` makes it the deterministic MPC-CBF, and `gamma=1` makes it CC-MPC-DC.
    `env`, `solver`, `state_weights`, `input_weights` and `goal` are as for `NominalMPC`.

    Args:
        terminal_weights: the diagonal of P, the last stage's weight; None means Q.
        terminal_bounds: `(low, high)` for the last predicted state.
        lyapunov_rate: asks `V(next) <= (1 - rate) V(now) + slack` of each stage, where V is the
            terminal cost of the tracking error. None leaves the constraint out.
        lyapunov_weight: the price of the squared slack.
        **overrides: any of the filter's settings, such as `horizon`, `gamma` or `confidence`.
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
        super().__init__(env, settings, solver, state_weights, input_weights, goal, terminal_bounds)
        if not isinstance(self._task, Scenario):
            raise ValueError(
                "CCMPCCBF needs the motion model of MovingObstacles-v0; among other "
                "obstacles, use NominalMPC with a SafetyFilter"
            )
        self._scenario = self._task
        if terminal_weights is not None:
            last = self._cost.state_weights[-1]
            last[:] = checks.broadcast("terminal_weights", terminal_weights, last.shape, 0)
        weight = checks.number("lyapunov_weight", lyapunov_weight, 0)
        if lyapunov_rate is not None:
            rate = checks.number("lyapunov_rate", lyapunov_rate, 0, 1)
            self._cost = replace(self._cost, lyapunov_rate=rate, lyapunov_weight=weight)

    def _obstacles(self, observation: Array) -> Forecast:
        return self._scenario.read_forecast(observation, self.settings.horizon)
