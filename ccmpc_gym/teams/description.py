"""What the filter must know of a `ParallelEnv`, from the wrapper's arguments or from attributes."""

import copy
from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from typing import Any

from ccmpc_gym import checks
from ccmpc_gym.checks import Array
from ccmpc_gym.filtering.conditions import ConditionSets, checked_conditions, checked_for_all
from ccmpc_gym.filtering.team.team import TeamSituation
from ccmpc_gym.obstacles.batches import Forecasts, checked_forecast
from ccmpc_gym.robots.dynamics import Dynamics
from ccmpc_gym.wrappers.description import DISCRETE_SPACES, Arguments
from ccmpc_gym.wrappers.spaces import ActionMap, BoxActions, TableActions

_REQUIRED = ("dynamics", "sense")

_HOW_TO_DESCRIBE = """\
the filter cannot read {env}, which has no {missing}. Give the filter these arguments, or the \
environment these attributes:

    dynamics = double_integrator(2, dt=0.1, input_bounds=(-1, 1), radius=0.2)  # or a dict by agent

    def sense(env, horizon):
        return {{agent: state, ...}}, None  # or a Forecast of what else moves"""


class TeamDescription:
    """Settles where each agent's dynamics and optional parts come from, and reads the team.

    An argument wins over an attribute. As for one robot, optional attributes are read only from an
    environment that describes itself to the filter.

    Args:
        env: the `ParallelEnv` beneath the filter.
        arguments: what the user passed to the wrapper. Except for `sense` and `forecaster`, each
            is one value for all agents, or a dict by agent.
    """

    def __init__(self, env: Any, arguments: Arguments) -> None:
        self._layers = _layers_of(env)
        self._arguments = arguments
        needs_attributes = arguments.dynamics is None or arguments.sense is None
        has_attributes = all(self._owner(name) is not None for name in _REQUIRED)
        self._describes_itself = needs_attributes or has_attributes
        if missing := [name for name in _REQUIRED if self._argument_or_attribute(name) is None]:
            raise ValueError(_HOW_TO_DESCRIBE.format(env=env, missing=" and no ".join(missing)))

        sense = self._argument_or_attribute("sense")
        if not callable(sense):
            raise ValueError(f"sense must be a function of (env, horizon), got {sense!r:.80}")
        self._sense = sense if arguments.sense is None else partial(sense, env.unwrapped)
        self._forecaster = copy.deepcopy(self._argument_or_attribute("forecaster"))
        self._forecaster_is_updated = False  # with this step's frame

    @property
    def live_agents(self) -> list[Hashable]:
        """The agents whose episodes are still running."""
        return self._layers[0].agents

    def dynamics_of(self, agent: Hashable) -> Dynamics | None:
        """Return the agent's dynamics, or None if it is no robot of the team."""
        return _for_agent("dynamics", self._argument_or_attribute("dynamics"), agent)

    def action_map_for(self, agent: Hashable, robot: Dynamics) -> ActionMap:
        """Return the conversion between the actions of `agent` and the inputs of its `robot`."""
        space = self._layers[0].action_space(agent)
        uses_env_dynamics = self._arguments.dynamics is None
        if uses_env_dynamics and self._owner("dynamics").action_space(agent) != space:
            raise ValueError(
                "a wrapper changes the actions after the filter has checked them. Put the filter "
                "inside it: Wrapper(ParallelSafetyFilter(env))"
            )
        tables = self._arguments.actions
        if isinstance(space, DISCRETE_SPACES):
            tables = self._argument_or_attribute("actions")
        scale = _for_agent("action_scale", self._argument_or_attribute("action_scale"), agent)
        table = _for_agent("actions", tables, agent)
        if table is None:
            return BoxActions(space, robot, scale)
        return TableActions(space, robot, scale, table)

    def reset(self) -> None:
        """Make the forecaster forget the last episode."""
        self._forecaster_is_updated = False
        if self._forecaster is not None:
            self._forecaster.reset()

    def end_step(self) -> None:
        """Note that the step that was last read is over, so that the next frame is new."""
        self._forecaster_is_updated = False

    def read(self, robots: Mapping[Hashable, Dynamics], horizon: int) -> TeamSituation:
        """Call `sense`, and return its checked result in the order of `robots`.

        Args:
            robots: the dynamics of each agent of the team.
            horizon: how many steps the forecasts must cover.
        """
        sensed = self._sense(horizon)
        has_length = isinstance(sensed, Sequence) and len(sensed) in (2, 3)
        if not (has_length and isinstance(sensed[0], Mapping)):
            raise ValueError(
                f"sense must return (states, obstacles) or (states, obstacles, constraints), where "
                f"states is a dict by agent; got {sensed!r:.80}"
            )
        states_by_agent = sensed[0]
        obstacles = sensed[1]
        step_constraints = sensed[2] if len(sensed) == 3 else None

        agents = list(robots)
        states = _checked_states(states_by_agent, robots)
        constraints = checked_team_constraints(self._env_constraints(), agents)
        constraints += checked_team_constraints(step_constraints, agents)
        if self._forecaster is None:
            return TeamSituation(
                states, _checked_forecasts(obstacles, agents), constraints, in_episode=True
            )
        if not self._forecaster_is_updated:  # a step that was refused may be tried again
            self._forecaster.update(obstacles)
            self._forecaster_is_updated = True
        forecast = self._forecaster.forecast(horizon, robots[agents[0]].dim)
        return TeamSituation(states, forecast, constraints, in_episode=True)

    def _env_constraints(self) -> Any:
        """Return the environment's own `constraints`, or None if the argument replaces them."""
        return self._attribute("constraints") if self._arguments.constraints is None else None

    def _argument_or_attribute(self, name: str) -> Any:
        argument = getattr(self._arguments, name)
        return self._attribute(name) if argument is None else argument

    def _attribute(self, name: str) -> Any:
        return getattr(self._owner(name), name, None) if self._describes_itself else None

    def _owner(self, name: str) -> Any:
        """Return the outermost layer that has this attribute itself, or None.

        `hasattr` on a layer cannot tell, as PettingZoo's wrappers pass on the attributes beneath.
        """
        for layer in self._layers:
            if name in vars(layer) or hasattr(type(layer), name):
                return layer
        return None


def checked_team_constraints(constraints: Any, agents: Sequence[Hashable]) -> ConditionSets:
    """Check `constraints`, which are one list for all or a dict, and order them as the `agents`."""
    if isinstance(constraints, Mapping):
        return ConditionSets([checked_conditions(constraints.get(agent)) for agent in agents])
    return checked_for_all(constraints)


def _checked_states(
    states: Mapping[Hashable, Any], robots: Mapping[Hashable, Dynamics]
) -> list[Array | None]:
    checked = []
    for agent, robot in robots.items():
        state = states.get(agent)
        if state is not None:
            state = checks.finite(f"the state of {agent!r} from sense", state, (robot.state_dim,))
        checked.append(state)
    return checked


def _checked_forecasts(forecasts: Any, agents: Sequence[Hashable]) -> Forecasts:
    if isinstance(forecasts, Mapping):
        return [checked_forecast(forecasts.get(agent)) for agent in agents]
    return checked_forecast(forecasts)


def _for_agent(name: str, value: Any, agent: Hashable) -> Any:
    """Return the agent's part of the argument `name`, whose `value` is shared or else a dict."""
    if not isinstance(value, Mapping):
        return value
    if agent not in value:
        raise ValueError(f"{name} has no entry for the agent {agent!r}; give None if it has none")
    return value[agent]


def _layers_of(env: Any) -> list[Any]:
    """Return the layers of a PettingZoo environment, the outermost first."""
    layers = [env]
    while (layer := layers[-1]) is not layer.unwrapped:
        if type(layer).__name__ == "ParallelSafetyFilter":  # by name, as its module imports this
            raise ValueError("this environment already has a ParallelSafetyFilter; use only one")
        layers.append(vars(layer).get("env") or vars(layer).get("aec_env") or layer.unwrapped)
    return layers
