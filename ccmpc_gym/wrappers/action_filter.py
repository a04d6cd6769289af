"""One step of either Gymnasium wrapper: read the robots, filter their actions, and report."""

from typing import Any

import gymnasium as gym
import numpy as np

from ccmpc_gym import checks
from ccmpc_gym.checks import Integers, Mask
from ccmpc_gym.filtering.core import FilterCore, Situation
from ccmpc_gym.filtering.explanation import Explanation, of_a_batch
from ccmpc_gym.filtering.plan import Plan
from ccmpc_gym.filtering.strategies.strategy import Proposal
from ccmpc_gym.filtering.warm_up import set_aside_old_objects, warm_up
from ccmpc_gym.obstacles.warm_up import FORECASTERS, warm_up_forecaster
from ccmpc_gym.wrappers.overlays import Overlays
from ccmpc_gym.wrappers.reporting import BatchInfo, Reporter, explanation_entries
from ccmpc_gym.wrappers.sensing import Sensors
from ccmpc_gym.wrappers.spaces import ActionBatch, ActionMap, TableActions, never_empty


class ActionFilter:
    """Filters the actions of the B robots of an environment. A single environment has B = 1.

    Args:
        core: the filter of those robots.
        action_map: converts between their actions and their inputs.
        sensors: reads their states and surroundings.
        batch_shape: (B,) if the wrapper takes batches of actions, or () if it takes single ones.
        enforce: false if the filter only advises.
        explain: whether each step's `info` gets the fields of an `Explanation`.
    """

    def __init__(
        self,
        core: FilterCore,
        action_map: ActionMap,
        sensors: Sensors,
        batch_shape: tuple[int, ...],
        enforce: bool,
        explain: bool,
    ) -> None:
        self.core = core
        self.action_map = action_map
        self.sensors = sensors
        self._batch_shape = batch_shape
        self._reporter = Reporter(core, action_map, enforce)
        self._overlays = Overlays(core, action_map, sensors.descriptions)
        self._explain = checks.flag("explain", explain)
        self._explanation: Explanation | None = None  # of the last step, with `explain`
        self._taken_keys: set[str] = set()  # its fields that the environment's `info` has had too
        self._paused = np.zeros(core.count, bool)  # the robots whose next step only resets them
        self._allowed: Mask | None = None  # (B, A) if this step's action masks were asked for
        self._has_reset = False

    def reset(self, robots: Integers) -> None:
        """Start new episodes for the robots with these indices, after the environment has."""
        self.core.reset(robots)
        self._reporter.reset(robots)
        self._paused[robots] = False
        self._allowed = None
        self._has_reset = True
        self.sensors.reset(robots.tolist())

    def pause(self, robots: Integers) -> None:
        """Note that the episodes of the robots with these indices have ended.

        They stay in the batch until they are reset, but remember nothing.
        """
        self.core.reset(robots)
        self._paused[robots] = True

    def step(
        self, action: Any, proposed: Any, offered_plan: Plan | None = None
    ) -> tuple[ActionBatch | None, BatchInfo]:
        """Decide one step for all the robots.

        Args:
            action: the policy's action, or a batch of them.
            proposed: what to judge in place of `action` if the filter only advises, or None.
            offered_plan: the plan that a single robot's policy attached to its action, or None.

        Returns:
            The batch of actions for the environment, or None if `action` is to go through
            untouched; and the filter's entries for `info`.
        """
        request = self._reporter.read_request(action, proposed, self._batch_shape)
        situation = self._read(keep=False)
        valid = None
        if isinstance(self.action_map, TableActions):
            valid = self._valid_for_step(self.action_map, request.proposed_actions)
        self.core.step(situation, Proposal(request.proposed_inputs, offered_plan, valid))
        self.sensors.end_step()
        self._allowed = None

        status, info = self._reporter.report(request, valid)
        if self._explain:
            self._explanation = of_a_batch(self.explanations())
            causes = self._explanation.cause
            causes[:] = [cause or "" for cause in causes]  # `info` holds no None
        self._overlays.show(situation, request.proposed_actions, status)
        return self._reporter.env_actions(info["applied_action"]), info

    def add_explanation(self, info: BatchInfo, env_info: dict[str, Any]) -> None:
        """With `explain`, add the last step's explanation to the filter's `info`.

        Its keys avoid those of `env_info`, the environment's own. A key that has clashed once
        keeps its other name, so that the keys do not change from step to step.
        """
        if self._explanation is None:
            return
        self._taken_keys |= env_info.keys() & Explanation._fields
        if isinstance(final_info := env_info.get("final_info"), dict):
            self._taken_keys |= final_info.keys() & Explanation._fields
        info |= explanation_entries(self._explanation, self._taken_keys)

    def explanations(self) -> list[Explanation]:
        """Return the explanation of each robot's last step."""
        return [explainer.explanation() for explainer in self.core.explainers()]

    def action_masks(self) -> Mask:
        """Return the masks of the discrete actions that the next step would not change."""
        assert isinstance(self.action_map, TableActions)
        if self._allowed is None:
            situation = self._read(keep=True)
            valid = self._valid_in_env(self.action_map)
            allowed = self.core.allowed(situation, valid)
            self._allowed = allowed | self._paused[:, None]
        return self.action_map.to_masks(self._allowed).reshape(*self._batch_shape, -1)

    def squared_correction(self, info: dict[str, Any]) -> float:
        """Return the squared distance of the safe action from the proposed one.

        Args:
            info: what one step gave for one robot.
        """
        if not (info.get("intervened") or info.get("would_intervene")):
            return 0.0
        safe = self.action_map.as_vectors(info.get("safe_action", info["applied_action"]))
        proposed = self.action_map.as_vectors(info["proposed_action"])
        (correction,) = safe - proposed
        return float(correction @ correction)

    def warm_up(self, obstacles: int) -> None:
        """Prepare the filter, its forecaster and the environment for up to that many obstacles."""
        warm_up(self.core, obstacles, self.sensors.env_constraints())
        description = self.sensors.descriptions[0]
        for forecaster_type in FORECASTERS:
            if isinstance(description.forecaster, forecaster_type):
                warm_up_forecaster(forecaster_type, self.core.dynamics.dim)
        if (layer := description.owner("warm_up")) is not None:
            layer.warm_up()
        set_aside_old_objects()

    def _read(self, keep: bool) -> Situation:
        if not self._has_reset:
            raise gym.error.ResetNeeded("call reset() on the filtered environment first")
        return self.sensors.read(self.core.steps_ahead, keep, self._paused)

    def _valid_in_env(self, action_map: TableActions) -> Mask:
        """Return the discrete actions (B, A) that the environment's own `action_masks()` allow."""
        if masks := self.sensors.env_masks():
            return never_empty(action_map.from_masks(masks))
        return np.ones((self.core.count, len(action_map.table)), bool)

    def _valid_for_step(self, action_map: TableActions, proposed: ActionBatch) -> Mask:
        """Return the discrete actions (B, A) that this step may choose from."""
        valid = self._valid_in_env(action_map)
        if self._allowed is None or self.core.settings.time_limit is None:
            return valid
        # Under a time limit, the step's search may get further than the masks' did. It must not
        # overrule them, so an action that they allowed is the only choice.
        is_proposed = action_map.row_indices(proposed)[:, None] == np.arange(len(action_map.table))
        was_allowed = (is_proposed & self._allowed).any(axis=1, keepdims=True)
        return np.where(was_allowed, is_proposed, valid)
