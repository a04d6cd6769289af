"""What a filter must know of an environment: from its arguments, or else from the attributes of
the environment and its wrappers."""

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

DISCRETE = gym.spaces.Discrete, gym.spaces.MultiDiscrete

_HOW_TO_DESCRIBE = """\
the filter cannot read {env}, which has no {missing}. Describe the robot on the environment, or \
on a wrapper of it:

    dynamics = double_integrator(2, dt=0.1, input_bounds=(-1, 1))

    def sense(self, horizon):
        return state, Forecast(means, covariances, radii=0.5)

From Python they can also be the filter's arguments, with def sense(env, horizon). With a \
forecaster, such as Tracker(dt, radius), sense returns detected positions in place of a Forecast."""


class Arguments(NamedTuple):
    """Those of a wrapper that an attribute can stand for. None leaves it to the environment."""

    dynamics: Any = None
    sense: Any = None
    forecaster: Any = None
    action_scale: Any = None
    actions: Any = None
    constraints: Any = None

    def for_a_spec(self) -> dict[str, Any]:
        """With arrays as lists, which JSON can hold."""
        items = self._asdict().items()
        return {name: one.tolist() if isinstance(one, np.ndarray) else one for name, one in items}


class Description:
    """Of the environment in `layers`, whose actions are in `space`.

    The optional attributes count only on one that describes itself: on any other, those names may
    mean something else.
    """

    def __init__(self, layers: list[Any], space: gym.Space, given: Arguments, bare: Any) -> None:
        """`bare` is what a `sense` argument is called with."""
        self.layers, self.given = layers, given
        robot: Any = next((one for one in layers if _dynamics_of(one)), None)
        sensing: Any = next((one for one in layers if callable(getattr(one, "sense", None))), None)
        _require_both(given, robot, sensing, layers[-1])
        self.own_dynamics = _dynamics_of(robot)
        self.sensing = sensing if given.sense is None else None  # the layer whose `sense` is used
        self.dynamics: Dynamics = self.own_dynamics if given.dynamics is None else given.dynamics
        self.sense: Callable[[int], Any] = (
            sensing.sense if given.sense is None else partial(given.sense, bare)
        )
        # The layer that takes the action as the environment describes it, if that is relied on.
        self.receiver: Any = robot if given.dynamics is None or given.sense is None else None
        has_both = robot is not None and sensing is not None
        self._describes_itself = has_both or given.dynamics is None or given.sense is None

        self.forecaster = self._optional("forecaster")
        self.action_scale = self._optional("action_scale")
        self.actions = self._optional("actions") if isinstance(space, DISCRETE) else given.actions
        self._refuse_misfits()

    def owner(self, name: str) -> Any:
        """The layer that has this optional attribute, or None."""
        return owner_of(self.layers, name) if self._describes_itself else None

    def constrained(self) -> Any:
        """The layer whose `constraints` count, or None."""
        return self.owner("constraints") if self.given.constraints is None else None

    def require_same_robot(self) -> None:
        """After a reset, at which an environment may have drawn new dynamics."""
        now = None if self.given.dynamics is not None else self.receiver.dynamics
        if now is not None and not self.dynamics.same_as(now):
            raise ValueError(
                "the environment's dynamics have changed, and a filter keeps those that it was "
                "built with. Give it one model for all episodes, as dynamics=; it allows for that "
                "model's error"
            )

    def require_like(self, first: "Description") -> None:
        """For the environments of a batch."""
        names = [] if self.dynamics.same_as(first.dynamics) else ["dynamics"]
        for name in ("action_scale", "actions"):
            names += [name] * (not np.array_equal(getattr(self, name), getattr(first, name)))
        if names:
            raise ValueError(
                f"the sub-environments differ in their {names[0]}, and a batch is of one kind of "
                f"robot. Pass {names[0]}= for all of them, or wrap each in a SafetyFilter"
            )

    def _optional(self, name: str) -> Any:
        given = getattr(self.given, name)
        return getattr(self.owner(name), name, None) if given is None else given

    def _refuse_misfits(self) -> None:
        given, dynamics, own = self.given, self.dynamics, self.own_dynamics
        if not isinstance(dynamics, Dynamics):
            raise ValueError(
                f"dynamics must be a LinearDynamics or NonlinearDynamics, got {dynamics!r:.80}"
            )
        dt = getattr(dynamics, "dt", None)
        tracker = self.forecaster if isinstance(self.forecaster, Tracker) else None
        if tracker and dt and not math.isclose(tracker.dt, dt, rel_tol=0.02):
            raise ValueError(
                f"the Tracker's dt is {tracker.dt:g} s, but the robot's step is {dt:g} s. Give it "
                f"the robot's; a slower sensor returns None, or its last frame, between frames"
            )
        if own and given.sense is None and _layout(own) != _layout(dynamics):
            raise ValueError(
                f"this environment has {own.state_dim} states with the position at "
                f"{own.position_indices}, but dynamics has {dynamics.state_dim} and "
                f"{dynamics.position_indices}; for another state, also give a sense function"
            )
        if given.dynamics is None and "action_scale" in fixed_names(self.receiver):
            fixed = self.receiver.action_scale
            if (checks.numbers("action_scale", self.action_scale) != fixed).any():
                raise ValueError(
                    f"this environment's input is the action times {fixed:g}; another "
                    f"action_scale needs dynamics in the same units"
                )


def _dynamics_of(layer: Any) -> Any:
    dynamics = getattr(layer, "dynamics", None)
    return dynamics if isinstance(dynamics, Dynamics) else None


def _layout(dynamics: Dynamics) -> tuple[int, tuple[int, ...]]:
    return dynamics.state_dim, dynamics.position_indices


def _require_both(given: Arguments, robot: Any, sensing: Any, env: Any) -> None:
    if given.sense is not None and not callable(given.sense):
        raise ValueError(f"sense must be a function of (env, horizon), got {given.sense!r:.80}")
    missing = ["`dynamics` of this package"] * (given.dynamics is None and robot is None)
    missing += ["`sense` method"] * (given.sense is None and sensing is None)
    if missing and isinstance(env, gym.vector.AsyncVectorEnv):
        raise ValueError(
            "the robots of an AsyncVectorEnv are in other processes, where the filter cannot see "
            "them. Pass vectorization_mode='sync' to gym.make_vec; or filter in each process, with "
            "wrappers=[SafetyFilter]; or give dynamics=, and a sense= that uses envs.call"
        )
    if missing:
        raise ValueError(_HOW_TO_DESCRIBE.format(env=env, missing=" and no ".join(missing)))
