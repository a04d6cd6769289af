"""From a batch's decision to its actions, and to the filter's entries in `info`."""

from typing import Any, NamedTuple

import numpy as np

from ccmpc_gym import checks
from ccmpc_gym.batch import where
from ccmpc_gym.checks import Array
from ccmpc_gym.filtering.core import FilterCore
from ccmpc_gym.planning.warm_start import CORRECTED, PASSED, STATUSES
from ccmpc_gym.wrappers.spaces import BoxActions, TableActions

_STATUSES = np.array(STATUSES, dtype=object)

Infos = dict[str, np.ndarray]


class Request(NamedTuple):
    """A batch of actions as the space holds them, and their inputs (B, m)."""

    own: np.ndarray  # what the robots were given
    own_inputs: Array
    asked: np.ndarray  # what the filter judges: the same, unless it only advises
    inputs: Array


class Ledger:
    """It counts each robot's interventions and unpromised steps."""

    def __init__(self, core: FilterCore, actions: BoxActions | TableActions, enforce: bool) -> None:
        self.core, self.actions, self.enforce = core, actions, checks.flag("enforce", enforce)
        self._interventions, self._relaxed = np.zeros((2, core.count), np.int64)

    def reset(self, robots: np.ndarray) -> None:
        self._interventions[robots] = self._relaxed[robots] = 0

    def request(self, action: Any, proposed: Any, lead: tuple[int, ...]) -> Request:
        """`lead` is the shape of the batch in those actions: () for a single one."""
        if proposed is not None and self.enforce:
            raise ValueError("proposed= is for a filter with enforce=False, which only advises")
        own = self.actions.read(action, lead)
        return Request(*own, *(own if proposed is None else self.actions.read(proposed, lead)))

    def enter(self, request: Request, valid: np.ndarray | None) -> tuple[np.ndarray, Infos]:
        """After the core's step: the statuses, and the entries."""
        (own, own_inputs, asked, inputs), (plans, status), advice = request, self.core.outcome, {}
        applied, changed, first = asked.copy(), np.zeros(len(asked), bool), plans.inputs[:, 0]
        if acted := where(status) and where((first != inputs).any(axis=1)):
            applied = acted.put(applied, self.actions.for_inputs(*acted.take(first, valid)))
            changed = (applied != asked).reshape(len(asked), -1).any(axis=1)
            status = np.where(changed | (status > CORRECTED), status, PASSED)  # rounded away
        if not self.enforce:
            self.core.amend(own_inputs)
            advice = {"safe_action": applied, "would_intervene": changed}
            applied, changed = own.copy(), np.zeros_like(changed)
        self._interventions += changed & self.core.present
        self._relaxed += (status > CORRECTED) & self.core.present
        return status, {
            "proposed_action": asked,
            "applied_action": applied,
            "intervened": changed,
            "filter_status": _STATUSES.take(status, mode="clip"),
            "episode_interventions": self._interventions.copy(),
            "episode_relaxed": self._relaxed.copy(),
            "model_error": self.core.watch.errors.copy(),
            **advice,
        }

    def for_the_environment(self, applied: np.ndarray) -> np.ndarray | None:
        """None if the actions are to go through as they came."""
        actions = self.actions
        if isinstance(actions, TableActions) and actions.box:
            return actions.box.for_inputs(actions.rows[actions.numbers(applied)])
        return applied.copy() if self.enforce else None


def rows_of(infos: Infos) -> list[dict[str, Any]]:
    """Each robot's own."""
    columns = [one if one.ndim > 1 else one.tolist() for one in infos.values()]
    return [dict(zip(infos, row, strict=True)) for row in zip(*columns, strict=True)]
