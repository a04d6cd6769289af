"""What a filter must know of an environment, from the wrapper's arguments or from attributes."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from ccmpc_gym import checks
from ccmpc_gym.fixed import fixed_names
from ccmpc_gym.obstacles.tracking.tracker import Tracker
from ccmpc_gym.robots.dynamics import Dynamics
from ccmpc_gym.wrappers.layers import owner_of

DISCRETE_SPACES = (gym.spaces.Discrete, gym.spaces.MultiDiscrete)

_DT_TOLERANCE = 0.02  # the share by which a Tracker's dt may differ from the robot's

_HOW_TO_DESCRIBE = """\
the filter cannot read {env}, which has no {missing}. Describe the robot on the environment, or \
on a wrapper of it:

    dynamics = double_integrator(2, dt=0.1, input_bounds=(-1, 1))

    def sense(self, horizon):
        return state, Forecast(means, covariances, radii=0.5)

From Python they can also be the filter's arguments, with def sense(env, horizon). With a \
forecaster, such as Tracker(dt, radius), sense returns detected positions in place of a Forecast."""


class Arguments(NamedTuple):
    """Holds a wrapper's arguments that default to the environment's attribute of the same name."""

    dynamics: Any = None
    sense: Any = None
    forecaster: Any = None
    action_scale: Any = None
    actions: Any = None
    constraints: Any = None

    def for_spec(self) -> dict[str, Any]:
        """Return the arguments as keywords for an env spec, with arrays as lists for JSON."""
        return {
            name: value.tolist() if isinstance(value, np.ndarray) else value
            for name, value in self._asdict().items()
        }


class Description:
    """Settles where one environment's dynamics, sensing and optional parts come from.

    An argument wins over an attribute. Optional attributes are read only from an environment that
    describes itself to the filter, since on any other their names may mean something else.

    Args:
        layers: the layers beneath the filter, the outermost first.
        space: the action space of one robot at the outermost layer.
        arguments: what the user passed to the wrapper.

    Attributes:
        dynamics: the model that the filter uses.
        env_dynamics: the environment's own model, or None if it has none.
        sense: the function that reads the robot and its surroundings, given the horizon in steps.
        sensing_layer: the layer whose `sense` method that is, or None if it is the argument.
        receiver: the layer that has `env_dynamics`, and so must get the filter's action unchanged.
            It is None if there is none, or if the arguments give both `dynamics` and `sense`.
        forecaster: what turns detections into a forecast, or None.
        action_scale: the ratio of the dynamics' input to the action, or None for 1.
        actions: the input of each discrete action, or None for continuous actions.
    """

    def __init__(self, layers: list[Any], space: gym.Space, arguments: Arguments) -> None:
        self.layers = layers
        self.arguments = arguments
        with_dynamics: Any = next(filter(_dynamics_of, layers), None)
        with_sense: Any = next(filter(_has_sense, layers), None)
        _require_dynamics_and_sense(arguments, with_dynamics, with_sense, layers[-1])

        self.env_dynamics = _dynamics_of(with_dynamics)
        self.dynamics: Dynamics = arguments.dynamics
        if arguments.dynamics is None:
            self.dynamics = self.env_dynamics

        self.sense: Callable[[int], Any]
        if arguments.sense is None:
            self.sense = with_sense.sense
            self.sensing_layer = with_sense
        else:
            self.sense = partial(arguments.sense, layers[0].unwrapped)
            self.sensing_layer = None

        needs_attributes = arguments.dynamics is None or arguments.sense is None
        has_attributes = with_dynamics is not None and with_sense is not None
        self._describes_itself = needs_attributes or has_attributes
        self.receiver: Any = with_dynamics if needs_attributes else None

        self.forecaster = self._argument_or_attribute("forecaster")
        self.action_scale = self._argument_or_attribute("action_scale")
        self.actions = arguments.actions
        if isinstance(space, DISCRETE_SPACES):
            self.actions = self._argument_or_attribute("actions")

        self._check_dynamics_type()
        self._check_tracker_dt()
        self._check_state_layout()
        self._check_action_scale()

    def owner(self, name: str) -> Any:
        """Return the layer that has the optional attribute `name`, or None."""
        return owner_of(self.layers, name) if self._describes_itself else None

    def constraints_owner(self) -> Any:
        """Return the layer whose `constraints` the filter must keep, or None."""
        return self.owner("constraints") if self.arguments.constraints is None else None

    def require_unchanged_dynamics(self) -> None:
        """Raise if the environment has drawn new dynamics, as some do at a reset."""
        if self.arguments.dynamics is not None:
            return
        current = self.receiver.dynamics
        if current is not None and not self.dynamics.same_as(current):
            raise ValueError(
                "the environment's dynamics have changed, and a filter keeps those that it was "
                "built with. Give it one model for all episodes, as dynamics=; it allows for that "
                "model's error"
            )

    def require_same_robot_as(self, other: "Description") -> None:
        """Raise unless this and the `other` environment can be filtered as one batch."""
        if not self.dynamics.same_as(other.dynamics):
            name = "dynamics"
        elif not np.array_equal(self.action_scale, other.action_scale):
            name = "action_scale"
        elif not np.array_equal(self.actions, other.actions):
            name = "actions"
        else:
            return
        raise ValueError(
            f"the sub-environments differ in their {name}, and a batch is of one kind of "
            f"robot. Pass {name}= for all of them, or wrap each in a SafetyFilter"
        )

    def _argument_or_attribute(self, name: str) -> Any:
        argument = getattr(self.arguments, name)
        return getattr(self.owner(name), name, None) if argument is None else argument

    def _check_dynamics_type(self) -> None:
        if not isinstance(self.dynamics, Dynamics):
            raise ValueError(
                f"dynamics must be a LinearDynamics or NonlinearDynamics, got {self.dynamics!r:.80}"
            )

    def _check_tracker_dt(self) -> None:
        dt = getattr(self.dynamics, "dt", None)
        if not dt or not isinstance(self.forecaster, Tracker):
            return
        tracker_dt = self.forecaster.dt
        if not math.isclose(tracker_dt, dt, rel_tol=_DT_TOLERANCE):
            raise ValueError(
                f"the Tracker's dt is {tracker_dt:g} s, but the robot's step is {dt:g} s. Give it "
                f"the robot's; a slower sensor returns None, or its last frame, between frames"
            )

    def _check_state_layout(self) -> None:
        """Raise if the environment's `sense` gives a state that does not fit the dynamics."""
        if self.env_dynamics is None or self.sensing_layer is None:
            return
        sensed = self.env_dynamics
        used = self.dynamics
        if sensed.state_dim != used.state_dim or sensed.position_indices != used.position_indices:
            raise ValueError(
                f"this environment has {sensed.state_dim} states with the position at "
                f"{sensed.position_indices}, but dynamics has {used.state_dim} and "
                f"{used.position_indices}; for another state, also give a sense function"
            )

    def _check_action_scale(self) -> None:
        """Raise if the argument contradicts a scale that is fixed in the environment."""
        if self.arguments.dynamics is not None or "action_scale" not in fixed_names(self.receiver):
            return
        fixed_scale = self.receiver.action_scale
        if (checks.numbers("action_scale", self.action_scale) != fixed_scale).any():
            raise ValueError(
                f"this environment's input is the action times {fixed_scale:g}; another "
                f"action_scale needs dynamics in the same units"
            )


def _dynamics_of(layer: Any) -> Any:
    dynamics = getattr(layer, "dynamics", None)
    return dynamics if isinstance(dynamics, Dynamics) else None


def _has_sense(layer: Any) -> bool:
    return callable(getattr(layer, "sense", None))


def _require_dynamics_and_sense(
    arguments: Arguments, layer_with_dynamics: Any, layer_with_sense: Any, env: Any
) -> None:
    if arguments.sense is not None and not callable(arguments.sense):
        raise ValueError(f"sense must be a function of (env, horizon), got {arguments.sense!r:.80}")
    missing = []
    if arguments.dynamics is None and layer_with_dynamics is None:
        missing.append("`dynamics` of this package")
    if arguments.sense is None and layer_with_sense is None:
        missing.append("`sense` method")
    if missing and isinstance(env, gym.vector.AsyncVectorEnv):
        raise ValueError(
            "the robots of an AsyncVectorEnv are in other processes, where the filter cannot see "
            "them. Pass vectorization_mode='sync' to gym.make_vec; or filter in each process, with "
            "wrappers=[SafetyFilter]; or give dynamics=, and a sense= that uses envs.call"
        )
    if missing:
        raise ValueError(_HOW_TO_DESCRIBE.format(env=env, missing=" and no ".join(missing)))
