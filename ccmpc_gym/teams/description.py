"""What the filter must know of a `ParallelEnv`: from its arguments, or else from attributes."""

import copy
from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

from ccmpc_gym import checks
from ccmpc_gym.filtering.surroundings import Added, checked_conditions, joined
from ccmpc_gym.filtering.team.team import Each
from ccmpc_gym.obstacles.batches import Forecasts, checked_forecast
from ccmpc_gym.robots.dynamics import Dynamics
from ccmpc_gym.wrappers.description import DISCRETE, Arguments
from ccmpc_gym.wrappers.spaces import BoxActions, TableActions

_HOW_TO_DESCRIBE = """\
the filter cannot read {env}, which has no {missing}. Give the filter these arguments, or the \
environment these attributes:

    dynamics = double_integrator(2, dt=0.1, input_bounds=(-1, 1), radius=0.2)  # or a dict by agent

    def sense(env, horizon):
        return {{agent: state, ...}}, None  # or a Forecast of what else moves"""


class Reading(NamedTuple):
    states: Each
    forecasts: Forecasts
    added: Added


class TeamDescription:
    """Each argument is one value for all agents, or a dict with one for each.

    As for one robot, the optional attributes count only on an environment that describes itself.
    """

    def __init__(self, env: Any, given: Arguments) -> None:
        self._layers, self._given = [env], given
        while (inner := _beneath(self._layers[-1])) is not None:
            self._layers.append(inner)
        self._describes_itself = all(self._owner(name) for name in ("dynamics", "sense"))
        self._describes_itself |= given.dynamics is None or given.sense is None
        if missing := [name for name in ("dynamics", "sense") if self._value(name) is None]:
            raise ValueError(_HOW_TO_DESCRIBE.format(env=env, missing=" and no ".join(missing)))
        if not callable(sense := self._value("sense")):
            raise ValueError(f"sense must be a function of (env, horizon), got {sense!r:.80}")
        self._sense = sense if given.sense is None else partial(sense, env.unwrapped)
        self._forecaster, self._fed = copy.deepcopy(self._value("forecaster")), False

    @property
    def live_agents(self) -> list[Hashable]:
        return self._layers[0].agents

    def dynamics_of(self, agent: Hashable) -> Dynamics | None:
        """None if the agent is no robot of the team."""
        return _entry("dynamics", self._value("dynamics"), agent)

    def actions_of(self, agent: Hashable, robot: Dynamics) -> BoxActions | TableActions:
        space = self._layers[0].action_space(agent)
        if self._given.dynamics is None and self._owner("dynamics").action_space(agent) != space:
            raise ValueError(
                "a wrapper changes the actions after the filter has checked them. Put the filter "
                "inside it: Wrapper(ParallelSafetyFilter(env))"
            )
        table = self._value("actions") if isinstance(space, DISCRETE) else self._given.actions
        scale = _entry("action_scale", self._value("action_scale"), agent)
        if (table := _entry("actions", table, agent)) is None:
            return BoxActions(space, robot, scale)
        return TableActions(space, robot, scale, table)

    def reset(self) -> None:
        self._fed = False
        if self._forecaster is not None:
            self._forecaster.reset()

    def move_on(self) -> None:
        """The step that was last read is over."""
        self._fed = False

    def read(self, robots: Mapping[Hashable, Dynamics], horizon: int) -> Reading:
        sensed, agents = self._sense(horizon), list(robots)
        fits = isinstance(sensed, Sequence) and len(sensed) in (2, 3)
        if not (fits and isinstance(sensed[0], Mapping)):
            raise ValueError(
                f"sense must return (states, obstacles) or (states, obstacles, constraints), where "
                f"states is a dict by agent; got {sensed!r:.80}"
            )
        states = [
            None
            if (state := sensed[0].get(agent)) is None
            else checks.finite(f"the state of {agent!r} from sense", state, (robot.state_dim,))
            for agent, robot in robots.items()
        ]
        own = None if self._given.constraints is not None else self._value("constraints")
        added = joined(*(conditions_of(one, agents) for one in (own, [*sensed, None][2])))
        if self._forecaster is None:
            return Reading(states, _forecasts_of(sensed[1], agents), added)
        if not self._fed:  # a step that was refused may be tried again
            self._forecaster.update(sensed[1])
            self._fed = True
        return Reading(states, self._forecaster.forecast(horizon, robots[agents[0]].dim), added)

    def _value(self, name: str) -> Any:
        if (given := getattr(self._given, name)) is not None or not self._describes_itself:
            return given
        return getattr(self._owner(name), name, None)

    def _owner(self, name: str) -> Any:
        """The outermost layer that has this attribute itself: wrappers pass on those beneath."""
        return next((one for one in self._layers if name in dir(one)), None)


def conditions_of(given: Any, agents: Sequence[Hashable]) -> Added:
    if isinstance(given, Mapping):
        return [checked_conditions(given.get(agent)) for agent in agents]
    return checked_conditions(given)


def _forecasts_of(given: Any, agents: Sequence[Hashable]) -> Forecasts:
    if isinstance(given, Mapping):
        return [checked_forecast(given.get(agent)) for agent in agents]
    return checked_forecast(given)


def _entry(name: str, value: Any, agent: Hashable) -> Any:
    if not isinstance(value, Mapping):
        return value
    if agent not in value:
        raise ValueError(f"{name} has no entry for the agent {agent!r}; give None if it has none")
    return value[agent]


def _beneath(layer: Any) -> Any:
    if layer is layer.unwrapped:
        return None
    if type(layer).__name__ == "ParallelSafetyFilter":
        raise ValueError("this environment already has a ParallelSafetyFilter; use only one")
    return vars(layer).get("env") or vars(layer).get("aec_env") or layer.unwrapped
