"""When a stalled robot looks round: once it halts or the stall lasts, less often if in vain."""

from typing import Any

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import compiled, helper

_STALLED = 0.3  # of the way that was wanted
_LASTING, _FIRST_PAUSE, _LONGEST_PAUSE = 0.15, 0.25, 2.0  # seconds

PATIENCE = np.dtype(
    [("stalled", bool), ("stalled_for", float), ("wait", float), ("pause", float)], align=True
)
FRESH_PATIENCE = False, 0.0, 0.0, _FIRST_PAUSE


@helper
def tick(patience: Any, dt: float) -> None:
    patience["stalled_for"] = patience["stalled_for"] + dt if patience["stalled"] else 0.0
    patience["stalled"], patience["wait"] = False, patience["wait"] - dt


@compiled
def runs_out(patience: Any, knots: Array, targets: Array, position: np.ndarray) -> bool:
    """Note whether a plan stalls, and say whether it is time to look round."""
    stalls, halts = progress(knots, targets, position)
    patience["stalled"] = stalls
    return stalls and (halts or patience["stalled_for"] >= _LASTING) and patience["wait"] <= 0


def looked(patience: Any, with_success: bool) -> None:
    pause = _FIRST_PAUSE if with_success else min(2 * patience["pause"], _LONGEST_PAUSE)
    patience["wait"] = patience["pause"] = pause


@compiled
def progress(knots: Array, targets: Array, position: np.ndarray) -> tuple[bool, bool]:
    """Whether a plan stalls, by getting much less far than its `targets` do in their direction,
    and whether it halts, which is the same in any direction."""
    along, moved, wanted = 0.0, 0.0, 0.0
    for index in position:
        way, wanted_way = knots[-1, index] - knots[0, index], targets[-1, index] - knots[0, index]
        along, moved, wanted = along + way * wanted_way, moved + way**2, wanted + wanted_way**2
    return along < _STALLED * wanted, moved < _STALLED**2 * wanted
