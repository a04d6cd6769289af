"""Turns the core's decision for a batch into actions, and into the filter's entries in `info`."""

from collections.abc import Container
from typing import Any, NamedTuple

import numpy as np

from ccmpc_gym import checks
from ccmpc_gym.batch import where
from ccmpc_gym.checks import Array, Integers, Mask
from ccmpc_gym.filtering.core import FilterCore
from ccmpc_gym.filtering.explanation import Explanation
from ccmpc_gym.planning.status import CORRECTED, FALLBACK, PASSED, STATUSES, classify
from ccmpc_gym.wrappers.spaces import ActionBatch, ActionMap, TableActions

_STATUS_NAMES = np.array(STATUSES, dtype=object)

BatchInfo = dict[str, np.ndarray]  # each entry has the robots as its first axis


class Request(NamedTuple):
    """Holds the checked arguments of one `step`, as batches of actions and as inputs (B, m).

    The filter judges the proposed actions. They differ from `actions` only if the filter merely
    advises, and `step` was given `proposed=`.
    """

    actions: ActionBatch
    inputs: Array
    proposed_actions: ActionBatch
    proposed_inputs: Array


class Reporter:
    """Reports a core's decisions in the terms of an environment, and keeps each episode's totals.

    Args:
        core: the filter of the B robots.
        action_map: converts between their actions and their inputs.
        enforce: false if the filter only advises, so that every action is applied as it came.
    """

    def __init__(self, core: FilterCore, action_map: ActionMap, enforce: bool) -> None:
        self.core = core
        self.action_map = action_map
        self.enforce = checks.flag("enforce", enforce)
        self._interventions = np.zeros(core.count, np.int64)
        self._relaxed_steps = np.zeros(core.count, np.int64)

    def reset(self, robots: Integers) -> None:
        """Start new totals for the robots with these indices."""
        self._interventions[robots] = 0
        self._relaxed_steps[robots] = 0

    def read_request(self, action: Any, proposed: Any, batch_shape: tuple[int, ...]) -> Request:
        """Check and convert the arguments of a wrapper's `step`.

        Args:
            action: the policy's action, or a batch of them.
            proposed: what to judge in place of `action`, or None.
            batch_shape: (B,) if those are batches, or () if they are single actions.
        """
        if proposed is not None and self.enforce:
            raise ValueError("proposed= is for a filter with enforce=False, which only advises")
        actions, inputs = self.action_map.read(action, batch_shape)
        if proposed is None:
            return Request(actions, inputs, actions, inputs)
        proposed_actions, proposed_inputs = self.action_map.read(proposed, batch_shape)
        return Request(actions, inputs, proposed_actions, proposed_inputs)

    def report(self, request: Request, valid: Mask | None) -> tuple[Integers, BatchInfo]:
        """Return the statuses (B,) of the core's last step, and the entries for `info`.

        Call it once after each step. If the filter only advises, it also tells the core which
        inputs the robots really get.

        Args:
            request: the actions that the step was for.
            valid: (B, A) the discrete actions that it could choose from, or None with no table.
        """
        status = self.core.outcome.status
        safe_actions = request.proposed_actions.copy()
        changed = np.zeros(len(status), bool)
        if status.tolist().count(PASSED) < len(status):
            first_inputs = self.core.outcome.plans.inputs[:, 0]
            if corrected := where((first_inputs != request.proposed_inputs).any(axis=1)):
                corrections = self.action_map.from_inputs(*corrected.take(first_inputs, valid))
                safe_actions = corrected.put(safe_actions, corrections)
                differences = safe_actions != request.proposed_actions
                changed = differences.reshape(len(status), -1).any(axis=1)
                # A tiny correction can be rounded away in the action space's dtype.
                promised = status <= CORRECTED
                solved = status != FALLBACK
                status = classify(promised, solved, changed)
            self._add_to_totals(status, changed)

        info = {
            "proposed_action": request.proposed_actions,
            "applied_action": safe_actions if self.enforce else request.actions.copy(),
            "intervened": changed if self.enforce else np.zeros_like(changed),
            "filter_status": _STATUS_NAMES.take(status),
            "episode_interventions": self._interventions.copy(),
            "episode_relaxed": self._relaxed_steps.copy(),
            "model_error": self.core.model_errors.copy(),
        }
        if not self.enforce:
            self.core.amend(request.inputs)
            info["safe_action"] = safe_actions
            info["would_intervene"] = changed
        return status, info

    def env_actions(self, applied: ActionBatch) -> ActionBatch | None:
        """Return the `applied` actions as the environment takes them.

        None means that the caller's own actions are to be passed on untouched.
        """
        action_map = self.action_map
        if isinstance(action_map, TableActions) and action_map.box:
            return action_map.box.from_inputs(action_map.table[action_map.row_indices(applied)])
        return applied.copy() if self.enforce else None

    def _add_to_totals(self, status: Integers, changed: Mask) -> None:
        present = self.core.present
        self._relaxed_steps += (status > CORRECTED) & present
        if self.enforce:
            self._interventions += changed & present


def info_of_robot(info: BatchInfo, index: int) -> dict[str, Any]:
    """Return the entries of the robot at `index`, with its scalars as Python's own types."""
    return {
        key: batch[index] if batch.ndim > 1 else batch.item(index) for key, batch in info.items()
    }


def explanation_entries(explanation: Explanation, taken: Container[str]) -> dict[str, Any]:
    """Return the fields of `explanation` as entries for `info`.

    A field whose name is `taken` by the environment's own `info` gets the prefix `filter_`.
    """
    return {
        f"filter_{name}" if name in taken else name: value
        for name, value in explanation._asdict().items()
    }
