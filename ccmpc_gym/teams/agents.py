"""Between the agents' dicts and the team's batches."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from itertools import compress
from typing import Any

import gymnasium as gym
import numpy as np

from ccmpc_gym.filtering.explanation import Explanation
from ccmpc_gym.filtering.team.members import checked_robots
from ccmpc_gym.filtering.team.team import Team
from ccmpc_gym.teams.description import Reading, TeamDescription, conditions_of
from ccmpc_gym.wrappers.ledger import Ledger, Request, rows_of
from ccmpc_gym.wrappers.spaces import BoxActions, TableActions

Masks = Mapping[Hashable, Any]  # the environment's own, for the agents that have one


class Agents:
    """The team of those of `names` that have dynamics."""

    def __init__(
        self,
        description: TeamDescription,
        preset: str,
        solver: str,
        constraints: Any,
        enforce: bool,
        overrides: dict[str, Any],
        names: Sequence[Hashable],
    ) -> None:
        self._description, self.known = description, set(names)
        given = {name: one for name in names if (one := description.dynamics_of(name)) is not None}
        self._names, self._places = list(given), [k for k, one in enumerate(names) if one in given]
        robots = checked_robots(given.values(), self._names)
        self._robots = dict(zip(self._names, robots, strict=True))
        each = [description.actions_of(*one) for one in self._robots.items()]
        self.spaces: dict[Hashable, gym.Space] = {
            name: one.space for name, one in zip(self._names, each, strict=True)
        }
        tables = [one.rows if isinstance(one, TableActions) else None for one in each]
        conditions, forms = conditions_of(constraints, self._names), list(map(_form_of, each))
        self.team = Team(robots, preset, solver, conditions, overrides, tables, forms)
        self._ledgers = [Ledger(core, each[rows[0]], enforce) for core, rows in self.team.batches]
        self._kept: Reading | None = None  # for the step, as `sense` may draw noise

    def reset(self) -> None:
        self.team.reset(np.ones(len(self._names), bool))
        self._kept = None
        for ledger in self._ledgers:
            ledger.reset(np.arange(ledger.core.count))

    def step(self, actions: Any, proposed: Any, masks: Masks) -> tuple[dict, dict]:
        """By agent: the actions that take the place of those given, and the entries for `info`."""
        if not all(isinstance(one, Mapping) for one in (actions, proposed or {})):
            raise ValueError(f"the actions must be a dict by agent, got {actions!r:.80}")
        requests = [_request(*one, actions, proposed) for one in self._batches()]
        (states, forecasts, added), valid = self._read(), self._valid(masks)
        self._kept = None
        for name, state in zip(self._names, states, strict=True):
            if state is None and name in actions and name in self._description.live_agents:
                raise ValueError(
                    f"sense gives no state for the agent {name!r}, which has an action"
                )
        self.team.step(
            states, forecasts, [one.inputs for one in requests], added, True, valid=valid
        )
        self._description.move_on()

        safe, entries = dict[Hashable, Any](), dict[Hashable, Any]()
        for (ledger, names), request, rows in zip(self._batches(), requests, valid, strict=True):
            _, infos = ledger.enter(request, rows)
            sent = ledger.for_the_environment(infos["applied_action"])
            acts = np.array([name in actions for name in names])
            if (ledger.core.present & ~acts).any() and ledger.enforce:
                first = ledger.core.outcome.plans.inputs[:, 0]
                ledger.core.amend(np.where(acts[:, None], first, request.inputs))
            acted = (ledger.core.present & acts).tolist()
            entries |= compress(zip(names, rows_of(infos), strict=True), acted)
            if sent is not None:
                is_scalar = sent.ndim == 1 and sent.dtype.kind == "f"
                each = map(np.asarray, sent) if is_scalar else sent
                safe |= compress(zip(names, each, strict=True), acted)
        return safe, entries

    def masks(self, masks: Masks) -> dict[Hashable, np.ndarray]:
        each = self.team.allowed(*self._read(), self._valid(masks))
        result: dict[Hashable, np.ndarray] = {}
        for (ledger, names), allowed in zip(self._batches(), each, strict=True):
            if isinstance(ledger.actions, TableActions) and allowed is not None:
                own = ledger.actions.masks(allowed)
                result |= {names[row]: own[row] for row in np.flatnonzero(ledger.core.present)}
        return result

    def explanations(self) -> dict[Hashable, Explanation]:
        return {
            name: one._replace(index=self._places[one.index]) if one.cause == "robot" else one
            for name, one in zip(self._names, self.team.explanations(), strict=True)
            if one is not None
        }

    def _batches(self) -> Iterator[tuple[Ledger, list[Hashable]]]:
        for ledger, (_, numbers) in zip(self._ledgers, self.team.batches, strict=True):
            yield ledger, [self._names[number] for number in numbers.tolist()]

    def _read(self) -> Reading:
        self._kept = self._kept or self._description.read(self._robots, self.team.steps_ahead)
        return self._kept

    def _valid(self, masks: Masks) -> list[np.ndarray | None]:
        """For each batch with a table, the rows (B, n) that may take an unsafe one's place."""
        each: list[np.ndarray | None] = []
        for ledger, names in self._batches():
            if not isinstance(actions := ledger.actions, TableActions):
                each.append(None)
                continue
            valid = np.ones((len(names), len(actions.rows)), bool)
            for row, name in enumerate(names):
                valid[row] = actions.rows_in(np.hstack(masks[name])) if name in masks else True
            each.append(valid | ~valid.any(axis=1, keepdims=True))
        return each


def _request(ledger: Ledger, names: list[Hashable], actions: Mapping, proposed: Any) -> Request:
    (idle,) = ledger.actions.for_inputs(ledger.core.idle_input[None])
    own = [actions.get(name, idle) for name in names]
    asked = proposed and [proposed.get(*one) for one in zip(names, own, strict=True)]
    try:
        return ledger.request(own, asked, (len(names),))
    except ValueError:
        pass  # one by one, to name the culprit; and some shapes are fine but do not stack
    each = []
    for row, name in enumerate(names):
        try:
            each.append(ledger.request(own[row], asked and asked[row], ()))
        except ValueError as error:
            raise ValueError(f"for the agent {name!r}, {error}") from None
    return Request(*map(np.concatenate, zip(*each, strict=True)))


def _form_of(actions: BoxActions | TableActions) -> Hashable:
    """Equal for agents whose actions mean the same."""
    table = actions.rows.tobytes() if isinstance(actions, TableActions) else None
    return str(actions.space), actions.scale.tobytes(), table
