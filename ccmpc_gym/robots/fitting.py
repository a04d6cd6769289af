"""A linear robot from recorded steps.

Each state's change is regressed on the input and on all states but the position, so the model
moves the same wherever the robot is. Each delay gets a fit, and their replays choose among them.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from ccmpc_gym import checks
from ccmpc_gym.checks import Array
from ccmpc_gym.fixed import fix
from ccmpc_gym.robots.dynamics import Bounds
from ccmpc_gym.robots.linear import LinearDynamics
from ccmpc_gym.robots.motion import REPLAY_SECONDS
from ccmpc_gym.robots.recording import Recording

_LONGEST_DELAY = 40  # steps
_CLEARLY_BETTER = 0.9  # of the error, for which a longer delay is believed
_STEPS_FOR_EACH_UNKNOWN = 3
_DEPENDENT = 1e-3  # a column is another's copy if no more of it than this is its own
_OUTLIER, _MOST_OUTLIERS = 8.0, 0.45  # in median residuals; as a share of the steps
_TRIMS, _REFITS = 8, 5
_ROUNDING = 1e-10
_LEAST_EXPLAINED, _WELL_EXPLAINED = 0.5, 0.75
_BY_CHANCE = 1e-6
_DRIFT_SHARE = 0.25  # of the squared miss is left once a constant push is allowed for
_MOST_REPLAYS, _MOST_STEPS_COMPARED = 2000, 5000


class FitReport(NamedTuple):
    steps: int  # that were recorded
    left_out: int  # of them, as outliers: bumps, or a speed at its limit
    delay: int  # steps
    error: float  # metres: the mean miss of the position, after a replay of `seconds`
    seconds: float
    explained: float  # one less that miss over the distance that the robot moved

    def __str__(self) -> str:
        return (
            f"Fitted to {self.steps:,} steps, {self.left_out:,} of them left out as outliers. The "
            f"delay is {self.delay} step{'s' * (self.delay != 1)}. After {self.seconds:.2g} s it "
            f"misses the position by {self.error:.2g} m on average, and explains "
            f"{self.explained:.1%} of the motion."
        )


class FittedDynamics(LinearDynamics):
    """What `LinearDynamics.fit` gives. A filter takes its `delay`, unless it is told another."""

    report: FitReport


class _Fit(NamedTuple):
    step: Array  # [A B]
    kept: np.ndarray  # for each recorded step: it is no outlier
    delay: int


def fit(
    episodes: Any, position_indices: Sequence[int], input_bounds: Bounds, keywords: dict[str, Any]
) -> FittedDynamics:
    data = Recording(episodes)
    size, width = data.states.shape[1], data.inputs.shape[1]

    def robot(step: Array) -> FittedDynamics:
        A, B = np.hsplit(step, [size])
        return FittedDynamics(A, B, position_indices, input_bounds, **keywords)

    blank = robot(np.eye(size, size + width))  # checks the arguments
    if blank.max_input_rate is not None:
        if blank.dt is None:
            raise ValueError("to fit a robot with a max_input_rate, give its dt too")
        data.smooth(blank.rest_input, blank.dt * blank.max_input_rate)
    position = list(blank.position_indices)
    free = np.delete(np.arange(size + width), position)
    _require_variety(data, free)
    longest = min(_LONGEST_DELAY, int(np.median(data.age)) // 2)
    fits = [_least_squares(data, free, delay) for delay in range(longest + 1)]
    seconds = float(np.median([robot(one.step).step_seconds() for one in fits]))
    window = max(min(round(REPLAY_SECONDS / seconds), int(np.median(data.age)) + 1 - longest), 1)
    replayed = partial(_replayed, data, _bumps(data, fits), position, window)
    errors = np.array([replayed(one, longest)[0] for one in fits])
    best = fits[int(np.argmax(_CLEARLY_BETTER * errors <= errors.min() + _ROUNDING))]
    error, moved = replayed(best, best.delay)
    fitted = robot(best.step)
    left_out = int((~best.kept[data.age >= best.delay]).sum())
    explained = 1 - error / moved if moved > 0 else 0.0
    report = FitReport(
        len(data.age), left_out, best.delay, error, window * fitted.step_seconds(), explained
    )
    _require_response(data, free, best)
    _require_a_fair_fit(report)
    fix(fitted, delay=best.delay, report=report)
    return fitted


def _require_variety(data: Recording, free: np.ndarray) -> None:
    """That the steps can tell the effect of each `free` column from the others'."""
    size, columns = data.states.shape[1], data.columns(0)[:, free]
    if len(columns) < (least := _STEPS_FOR_EACH_UNKNOWN * (len(free) + 1)):
        raise ValueError(
            f"too few steps to determine a model: got {len(columns)}, and this robot needs at "
            f"least {least}; record some hundreds"
        )
    names = [f"state {k}" if k < size else f"input {k - size}" for k in free]
    constant = np.ptp(columns, axis=0) <= _ROUNDING * np.abs(columns).max(axis=0)
    for k in np.flatnonzero(constant)[::-1]:  # an input first: it may be why a state is constant
        mend = "record with random inputs" if free[k] >= size else "leave it out of the state"
        raise ValueError(f"{names[k]} never changes, so its effect cannot be determined; {mend}")
    centred = columns - columns.mean(axis=0)
    own = np.abs(np.diag(np.linalg.qr(centred / np.linalg.norm(centred, axis=0), mode="r")))
    for k in np.flatnonzero(own < _DEPENDENT):
        mend = "add random noise to the inputs" if free[k] >= size else "leave it out of the state"
        raise ValueError(
            f"{names[k]} only follows the other states and inputs in these episodes, so its own "
            f"effect cannot be determined; {mend}"
        )


def _active(data: Recording, delay: int) -> np.ndarray:
    """The steps with some input. Standing idle fits any model, and would make the rest outliers."""
    active = np.roll(data.inputs.any(axis=1), delay) & (data.age >= delay)
    return active if active.any() else data.age >= delay


def _least_squares(data: Recording, free: np.ndarray, delay: int) -> _Fit:
    columns, changes = data.columns(delay), data.following - data.states
    step, columns = np.eye(changes.shape[1], columns.shape[1]), columns[:, free]
    units, sizes = np.sqrt((columns**2).mean(axis=0)), np.abs(changes).mean(axis=0)
    columns, known = columns / units, data.age >= delay
    kept, usual = known, _active(data, delay)
    # Bumps pull a plain fit so far that none stands out. So it first closes in on the steps that
    # it explains best, and then takes back all that are near enough.
    trims = _TRIMS if usual.sum() > 2 * _STEPS_FOR_EACH_UNKNOWN * len(free) else 0
    for refit in range(trims + _REFITS):
        effects = np.linalg.lstsq(columns[kept], changes[kept])[0]
        misses = np.abs(changes - columns @ effects)
        scores = (misses / (np.median(misses[usual], axis=0) + 1e-6 * sizes + 1e-300)).max(axis=1)
        limit = max(_OUTLIER * (refit >= trims), np.quantile(scores[usual], 1 - _MOST_OUTLIERS))
        kept, before = known & (scores <= limit), kept
        if refit >= trims and np.array_equal(kept, before):
            break
    # Rounding must not hide the zeros: they say which states no input can move.
    step[:, free] += np.where(np.abs(effects) > _ROUNDING * sizes, effects, 0.0).T / units
    return _Fit(step, before, delay)


def _bumps(data: Recording, fits: list[_Fit]) -> np.ndarray:
    """The outliers of the fit that is nearest on single steps. A wrong delay's own would not do:
    they are the steps at which the input changes, and those are what shows it wrong."""
    steps = np.flatnonzero(data.age >= fits[-1].delay)
    steps = steps[:: -(-len(steps) // _MOST_STEPS_COMPARED)]
    states, following = data.states[steps], data.following[steps]
    predicted = [np.hstack([states, data.inputs[steps - one.delay]]) @ one.step.T for one in fits]
    misses = np.abs(predicted - following)
    usual = np.median(misses, axis=1).min(axis=0) + 1e-6 * np.abs(following - states).mean(axis=0)
    nearest = fits[(misses / (usual + 1e-300)).clip(max=_OUTLIER).mean(axis=(1, 2)).argmin()]
    return ~nearest.kept & (data.age >= nearest.delay)


def _replayed(
    data: Recording, bumps: Array, position: list[int], window: int, fitted: _Fit, earliest: int
) -> tuple[float, float]:
    """The mean miss after `window` steps, and the mean distance moved in them, in metres.

    At `bumps`, a replay moves as the robot did.
    """
    starts = np.flatnonzero((data.age >= earliest) & (data.left >= window))
    starts = starts[:: -(-len(starts) // _MOST_REPLAYS)]
    states, ends = data.states[starts], data.following[starts + window - 1]
    with np.errstate(all="ignore"):
        for steps in starts + np.arange(window)[:, None]:
            modelled = np.hstack([states, data.inputs[steps - fitted.delay]]) @ fitted.step.T
            recorded = states + data.following[steps] - data.states[steps]
            states = np.where(bumps[steps, None], recorded, modelled)
        offsets = np.array([states, data.states[starts]]) - ends
        misses = np.linalg.norm(offsets[..., position], axis=2)
    miss, moved = np.nan_to_num(misses.mean(axis=1), nan=np.inf, posinf=np.inf).tolist()
    return miss, moved


def _require_response(data: Recording, free: np.ndarray, best: _Fit) -> None:
    """That the inputs move the robot beyond doubt, and that nothing else does."""
    size, changes = data.states.shape[1], (data.following - data.states)[best.kept]
    columns = data.columns(best.delay)[best.kept][:, free]
    columns = np.column_stack([columns / np.abs(columns).max(axis=0), np.ones(len(columns))])

    def left_by(chosen: np.ndarray) -> Array:
        """The squares (n,) that a fit to some of the columns leaves."""
        effects = np.linalg.lstsq(columns[:, chosen], changes)[0]
        noise = _ROUNDING * (changes**2).sum(axis=0) + 1e-300
        return ((changes - columns[:, chosen] @ effects) ** 2).sum(axis=0) + noise

    is_input, every = np.append(free >= size, False), np.ones(columns.shape[1], dtype=bool)
    least, spare, width = left_by(every), len(columns) - len(every), int(is_input.sum())
    ratios = (left_by(~is_input) / least - 1) * spare / width
    if not (ratios > stats.f.isf(_BY_CHANCE, width, spare)).any():
        raise ValueError(
            "the inputs have no clear effect on the states, so no model is determined; check that "
            "inputs[t] is what was sent at states[t], and record more steps with stronger inputs"
        )
    without_offset = left_by(np.append(every[1:], False))
    clear = (without_offset / least - 1) * spare > stats.f.isf(_BY_CHANCE, 1, spare)
    for k in np.flatnonzero(clear & (least < _DRIFT_SHARE * without_offset)):
        raise ValueError(
            f"state {k} changes even when the input is zero, as under gravity, and a "
            f"LinearDynamics has no such term. Count the inputs from the one that holds the robot "
            f"still, or write a NonlinearDynamics"
        )


def _require_a_fair_fit(report: FitReport) -> None:
    if report.explained >= _WELL_EXPLAINED:
        return
    reason = (
        f"a linear model explains only {max(report.explained, 0):.0%} of the robot's motion over "
        f"{report.seconds:.2g} s. Put the velocity in the state, hold each random input for some "
        f"steps, and end episodes before the robot meets its limits. A robot with a heading is not "
        f"linear: use unicycle, bicycle or NonlinearDynamics"
    )
    if report.explained < _LEAST_EXPLAINED:
        raise ValueError(reason)
    checks.warn(reason)
