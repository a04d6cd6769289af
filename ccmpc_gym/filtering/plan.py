"""A policy's whole plan, and the cost in which changes to it are measured."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ccmpc_gym import checks


class Plan:
    """Holds the inputs that a policy intends, and what it would cost to depart from them.

    The filter minimises the weighted squared change to the inputs and to the states that they
    lead through.

    Args:
        inputs: shape (K, m), in the dynamics' units; the first row is the proposed input.
        state_weights: one number, or one for each state.
        input_weights: one number, or one for each input.
    """

    __slots__ = ("input_weights", "inputs", "state_weights")

    def __init__(
        self, inputs: ArrayLike, state_weights: ArrayLike = 0.0, input_weights: ArrayLike = 1.0
    ) -> None:
        self.inputs = checks.finite("the plan's inputs", inputs)
        if self.inputs.ndim != 2 or len(self.inputs) == 0:
            raise ValueError(
                f"the plan's inputs must have shape (steps, inputs), got {self.inputs.shape}"
            )
        self.state_weights = checks.numbers("state_weights", state_weights)
        self.input_weights = checks.numbers("input_weights", input_weights)

    def attach(self, action: ArrayLike) -> np.ndarray:
        """Return `action` as an array that carries this plan through `env.step` to the filter."""
        carrier = np.array(action).view(PlannedAction)
        carrier.offer = _Offer(self, carrier.tobytes())
        return carrier


class _Offer(NamedTuple):
    plan: Plan
    action_bytes: bytes


class PlannedAction(np.ndarray):
    """Is an action with a plan attached. Any array derived from it has none."""

    offer: _Offer | None = None


def offered_plan(action: Any) -> Plan | None:
    """Return the plan attached to `action`, unless the action has been edited since."""
    if isinstance(action, PlannedAction) and action.offer is not None:
        return action.offer.plan if action.offer.action_bytes == action.tobytes() else None
    return None
