"""What both wrappers do for a batch: read the robots, filter their actions, and report on it."""

from typing import Any

import gymnasium as gym
import numpy as np

from ccmpc_gym import checks
from ccmpc_gym.constraints.walls.condition import Walls
from ccmpc_gym.envs.picture import Overlay
from ccmpc_gym.filtering.core import FilterCore
from ccmpc_gym.filtering.explanation import Cause, of_a_batch
from ccmpc_gym.filtering.plan import Plan
from ccmpc_gym.obstacles.rehearsal import FORECASTERS, rehearse
from ccmpc_gym.planning.warm_start import STATUSES
from ccmpc_gym.wrappers.ledger import Infos, Ledger
from ccmpc_gym.wrappers.sensing import Reading, Sensors
from ccmpc_gym.wrappers.spaces import BoxActions, TableActions


class ActionFilter:
    """`lead` is the shape of the batch in the wrapper's actions: () for a single environment."""

    def __init__(
        self,
        core: FilterCore,
        actions: BoxActions | TableActions,
        sensors: Sensors,
        lead: tuple[int, ...],
        enforce: bool,
        explains: bool,
    ) -> None:
        self.core, self.actions, self.sensors, self._lead = core, actions, sensors, lead
        self._ledger = Ledger(core, actions, enforce)
        self._explains = checks.flag("explain", explains)
        self._explained: Infos = {}
        self._taken: set[str] = set()
        self.idle = np.zeros(core.count, bool)  # robots whose next step only resets them
        self._allowed: np.ndarray | None = None  # by this step's masks
        self._started = False
        screens = (one.owner("show_filter") for one in sensors.descriptions)
        self._screens = [(robot, one) for robot, one in enumerate(screens) if one is not None]

    def reset(self, robots: np.ndarray) -> None:
        """After the environment has reset them."""
        self.core.reset(robots)
        self._ledger.reset(robots)
        self.idle[robots] = False
        self._allowed, self._started = None, True
        self.sensors.reset(robots.tolist())

    def pause(self, robots: np.ndarray) -> None:
        """Their episodes have ended. They stay in the batch until their reset, with no memory."""
        self.core.reset(robots)
        self.idle[robots] = True

    def warm_up(self, obstacles: int) -> None:
        from ccmpc_gym.filtering.warm_up import warm_up  # it imports CasADi, for barriers

        first = self.sensors.descriptions[0]
        warm_up(self.core, obstacles, self.sensors.constraints())
        for kind in FORECASTERS:
            if isinstance(first.forecaster, kind):
                rehearse(kind, self.core.dynamics.dim)
        if (layer := first.owner("warm_up")) is not None:
            layer.warm_up()

    def masks(self) -> np.ndarray:
        assert isinstance(self.actions, TableActions)
        if self._allowed is None:
            reading, valid = self._read(keep=True), self._valid(self.actions)
            self._allowed = self.core.allowed(*reading, valid) | self.idle[:, None]
        return self.actions.masks(self._allowed).reshape(*self._lead, -1)

    def step(self, action: Any, proposed: Any, offer: Plan | None = None) -> tuple[Any, Infos]:
        """A batch of actions for the environment, and the filter's entries for `info`.

        The batch is None if `action` is to go through as it came.
        """
        request, actions = self._ledger.request(action, proposed, self._lead), self.actions
        states, forecasts, added = reading = self._read(keep=False)
        valid = self._valid(actions, request.asked) if isinstance(actions, TableActions) else None
        self.core.step(states, forecasts, request.inputs, added, offer, True, valid=valid)
        self.sensors.move_on()
        self._allowed = None
        status, infos = self._ledger.enter(request, valid)
        if self._explains:
            why = of_a_batch([inquiry.explanation() for inquiry in self.core.inquiries()])
            why.cause[:] = [cause or "" for cause in why.cause]
            self._explained = why._asdict()
        if shown := [one for one in self._screens if one[1].render_mode is not None]:
            inquiries = self.core.inquiries()
            for robot, screen in shown:
                cause = inquiries[robot].cause() if status[robot] else Cause()
                screen.show_filter(
                    self._overlay(robot, reading, request.asked, status[robot], cause)
                )
        return self._ledger.for_the_environment(infos["applied_action"]), infos

    def explained(self, info: dict[str, Any]) -> Infos:
        """The step's explanation, under names that leave the environment's own `info` whole."""
        if not self._explains:
            return {}
        final = info.get("final_info")
        self._taken |= self._explained.keys() & {*info, *(final if isinstance(final, dict) else ())}
        return {
            "filter_" * (name in self._taken) + name: one for name, one in self._explained.items()
        }

    def squared_correction(self, info: dict[str, Any]) -> float:
        """Of one robot's step: from the proposed action to the safe one."""
        if not (info.get("intervened") or info.get("would_intervene")):
            return 0.0
        safe, proposed = info.get("safe_action", info["applied_action"]), info["proposed_action"]
        (correction,) = self.actions.as_vectors(safe) - self.actions.as_vectors(proposed)
        return float(correction @ correction)

    def _read(self, keep: bool) -> Reading:
        if not self._started:
            raise gym.error.ResetNeeded("call reset() on the filtered environment first")
        return self.sensors.read(self.core.steps_ahead, keep, self.idle)

    def _valid(self, actions: TableActions, asked: np.ndarray | None = None) -> np.ndarray:
        """The rows (B, n) that the environment's own `action_masks()` leave to choose from."""
        valid = np.ones((self.core.count, len(actions.rows)), bool)
        if own := self.sensors.own_masks():
            valid = actions.rows_in(own)
            valid |= ~valid.any(axis=1, keepdims=True)
        timed = self.core.settings.time_limit is not None
        if timed and asked is not None and self._allowed is not None:
            # A second search may get further than the mask's did, and must not overrule it.
            chosen = actions.numbers(asked)[:, None] == np.arange(len(actions.rows))
            valid = np.where((chosen & self._allowed).any(axis=1, keepdims=True), chosen, valid)
        return valid

    def _overlay(
        self, robot: int, reading: Reading, asked: np.ndarray, status: int, cause: Cause
    ) -> Overlay:
        forecast: Any
        forecast, added = (one[robot] if isinstance(one, list) else one for one in reading[1:])
        centres = margins = np.empty((0, self.core.dynamics.dim))
        if forecast is not None:
            ellipsoids = self.core.level_of(robot).surroundings.ellipsoids(forecast)
            centres, margins = forecast.means[:, 1].copy(), ellipsoids.margins()
        wanted = self.actions.as_vectors(asked)[robot]
        states = self.core.outcome.plans.states[robot]
        drawn = wanted.copy(), states.copy(), centres, margins, walls_among(added)
        return Overlay(STATUSES[status], *drawn, cause.name, cause.place)


def walls_among(conditions: Any) -> tuple[Walls, ...]:
    return tuple(condition for condition in conditions if isinstance(condition, Walls))
