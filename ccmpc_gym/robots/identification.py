"""System identification: the matrices and the delay of a linear robot, from recorded steps.

Each state's change is regressed on the input and on all states but the position, so the model
moves the same wherever the robot is. There is one fit for each delay. The fits replay the recorded
inputs, and the one that follows the recorded positions best is chosen.

`regressors` (R,) are the columns of `[A B]` that are fitted, which are all but the position's.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ccmpc_gym import checks
from ccmpc_gym.checks import Array, Integers, Mask
from ccmpc_gym.robots.motion import REPLAY_SECONDS
from ccmpc_gym.robots.recording import Recording

_LONGEST_DELAY = 40  # steps
_CLEARLY_BETTER = 0.9  # a longer delay is believed if it leaves less than this share of the error
_STEPS_PER_UNKNOWN = 3  # the fewest steps for each coefficient of a state's equation
_COLLINEAR = 1e-3  # a regressor is redundant if the others explain all but this share of it
_OUTLIER = 8.0  # median residuals, beyond which a step is an outlier
_MOST_OUTLIERS = 0.45  # as a share of the steps
_TRIMS = 8  # the rounds that keep only the steps that fit best
_REFITS = 5  # the most rounds after those, which keep all but the outliers
_ROUNDING = 1e-10  # a value below this share of its usual size counts as zero
_LEAST_RESIDUAL = 1e-6  # of the mean change; else exact data would make outliers of rounding errors
_TINY = 1e-300  # keeps a divisor from being zero
_LEAST_EXPLAINED = 0.5  # of the motion; a fit that explains less is an error
_WELL_EXPLAINED = 0.75  # of the motion; a fit that explains less gets a warning
_SIGNIFICANCE = 1e-6  # the chance that noise alone passes an F-test
_DRIFT_SHARE = 0.25  # a state drifts if a constant term cuts its squared residuals to this share
_MOST_REPLAYS = 2000  # for each fit, to bound the time
_MOST_STEPS_COMPARED = 5000  # likewise


class FitReport(NamedTuple):
    """Tells how well a fitted model matches the recorded episodes. It prints as a sentence.

    Attributes:
        steps: the number of recorded steps.
        left_out: how many of them were outliers, such as bumps or steps at a speed limit.
        delay: the dead time, in steps.
        error: the mean error of the position in metres, at the end of a replay.
        seconds: how long a replay lasts.
        explained: one minus the ratio of that error to the distance that the robot moved.
    """

    steps: int
    left_out: int
    delay: int
    error: float
    seconds: float
    explained: float

    def __str__(self) -> str:
        unit = "step" if self.delay == 1 else "steps"
        return (
            f"Fitted to {self.steps:,} steps, {self.left_out:,} of them left out as outliers. The "
            f"delay is {self.delay} {unit}. After {self.seconds:.2g} s it "
            f"misses the position by {self.error:.2g} m on average, and explains "
            f"{self.explained:.1%} of the motion."
        )


class _Fit(NamedTuple):
    matrix: Array  # (n, n + m) which is [A B]
    inliers: Mask  # (T,) the recorded steps that it was fitted to
    delay: int  # steps


class _Score(NamedTuple):
    error: float  # the mean metres by which a replay misses the last position
    moved: float  # the mean metres from a replay's first position to its last


def identify(
    recording: Recording, position: list[int], step_seconds: Callable[[Array], float]
) -> tuple[Array, FitReport]:
    """Fit a linear model and a delay to recorded steps. Warn if the model is a poor one.

    Args:
        recording: the steps.
        position: where the position is in the state.
        step_seconds: gives the seconds that a step takes, for a robot with the matrix `[A B]`.

    Returns:
        The matrix `[A B]` (n, n + m), and the report, which has the delay.

    Raises:
        ValueError: if the steps do not determine a model, or if no linear model explains them.
    """
    regressors = np.delete(np.arange(recording.state_dim + recording.input_dim), position)
    _require_excitation(recording, regressors)
    median_age = int(np.median(recording.age))
    longest_delay = min(_LONGEST_DELAY, median_age // 2)
    fits = [_robust_fit(recording, regressors, delay) for delay in range(longest_delay + 1)]

    dt = float(np.median([step_seconds(fit.matrix) for fit in fits]))
    window = max(min(round(REPLAY_SECONDS / dt), median_age + 1 - longest_delay), 1)
    replays = _Replays(recording, _bumps(recording, fits), position, window)
    # All fits replay the same steps. The shortest delay that is nearly the best one wins.
    errors = np.array([replays.score(fit, least_age=longest_delay).error for fit in fits])
    nearly_best = _CLEARLY_BETTER * errors <= errors.min() + _ROUNDING
    best = fits[int(np.argmax(nearly_best))]

    score = replays.score(best, least_age=best.delay)
    report = FitReport(
        steps=len(recording.age),
        left_out=int(_outliers(recording, best).sum()),
        delay=best.delay,
        error=score.error,
        seconds=window * step_seconds(best.matrix),
        explained=1 - score.error / score.moved if score.moved > 0 else 0.0,
    )
    _require_response(recording, regressors, best)
    _require_good_fit(report)
    return best.matrix, report


def _robust_fit(recording: Recording, regressors: Integers, delay: int) -> _Fit:
    """Fit `[A B]` for one delay by least squares, and leave out the outliers.

    Bumps pull a plain fit so far that none of them stands out. So the fit is first trimmed to the
    steps that it explains best, and then takes back all that are near enough.
    """
    changes = recording.next_states - recording.states
    mean_change = np.abs(changes).mean(axis=0)
    columns = recording.columns(delay)[:, regressors]
    scales = np.sqrt((columns**2).mean(axis=0))
    columns = columns / scales
    usable = recording.age >= delay
    driven = _driven_steps(recording, delay)
    can_trim = driven.sum() > 2 * _STEPS_PER_UNKNOWN * len(regressors)
    trims = _TRIMS if can_trim else 0

    next_inliers = usable
    for iteration in range(trims + _REFITS):
        is_trimming = iteration < trims
        inliers = next_inliers
        coefficients = np.linalg.lstsq(columns[inliers], changes[inliers])[0]
        residuals = np.abs(changes - columns @ coefficients)
        typical = np.median(residuals[driven], axis=0) + _LEAST_RESIDUAL * mean_change + _TINY
        scores = (residuals / typical).max(axis=1)
        least_limit = 0.0 if is_trimming else _OUTLIER
        limit = max(least_limit, np.quantile(scores[driven], 1 - _MOST_OUTLIERS))
        next_inliers = usable & (scores <= limit)
        if not is_trimming and np.array_equal(next_inliers, inliers):
            break

    # Rounding must not hide the zeros: they say which states no input can move.
    coefficients = np.where(np.abs(coefficients) > _ROUNDING * mean_change, coefficients, 0.0)
    matrix = np.eye(recording.state_dim, recording.state_dim + recording.input_dim)
    matrix[:, regressors] += coefficients.T / scales
    return _Fit(matrix, inliers, delay)


def _driven_steps(recording: Recording, delay: int) -> Mask:
    """Return the steps (T,) at which some input acts, or all usable steps if there are none.

    An idle robot fits any model, so its steps would make all the others look like outliers.
    """
    usable = recording.age >= delay
    driven = np.roll(recording.inputs.any(axis=1), delay) & usable
    return driven if driven.any() else usable


def _outliers(recording: Recording, fit: _Fit) -> Mask:
    """Return the steps (T,) that `fit` could have used, but left out."""
    return ~fit.inliers & (recording.age >= fit.delay)


def _bumps(recording: Recording, fits: list[_Fit]) -> Mask:
    """Return the outliers (T,) of the fit that predicts single steps best.

    All replays skip these. If each fit skipped its own outliers, a wrong delay would skip the steps
    at which the input changes, and only those show that it is wrong.
    """
    steps = _thinned(np.flatnonzero(recording.age >= fits[-1].delay), _MOST_STEPS_COMPARED)
    states = recording.states[steps]
    next_states = recording.next_states[steps]
    predicted = np.array([_predict(recording, fit, states, steps) for fit in fits])
    residuals = np.abs(predicted - next_states)  # (fits, steps, n)
    mean_change = np.abs(next_states - states).mean(axis=0)
    typical = np.median(residuals, axis=1).min(axis=0) + _LEAST_RESIDUAL * mean_change + _TINY
    scores = (residuals / typical).clip(max=_OUTLIER).mean(axis=(1, 2))
    return _outliers(recording, fits[scores.argmin()])


def _predict(recording: Recording, fit: _Fit, states: Array, steps: Integers) -> Array:
    """Return the states (K, n) that follow `states`, under the inputs that act at `steps` (K,)."""
    return np.hstack([states, recording.inputs[steps - fit.delay]]) @ fit.matrix.T


def _thinned(steps: Integers, most: int) -> Integers:
    """Return at most `most` of the `steps`, evenly spaced."""
    return steps[:: math.ceil(len(steps) / most)]


class _Replays(NamedTuple):
    """Runs a fit open loop on the recorded inputs, from many of the recorded states."""

    recording: Recording
    bumps: Mask  # (T,) the steps at which a replay moves as the robot did, whatever the fit says
    position: list[int]  # where the position is in the state
    window: int  # the steps that a replay lasts

    def score(self, fit: _Fit, least_age: int) -> _Score:
        """Replay `fit` from steps that come at least `least_age` steps into their episode."""
        recording = self.recording
        can_start = (recording.age >= least_age) & (recording.steps_left >= self.window)
        starts = _thinned(np.flatnonzero(can_start), _MOST_REPLAYS)
        states = recording.states[starts]
        ends = recording.next_states[starts + self.window - 1]
        with np.errstate(all="ignore"):
            for elapsed in range(self.window):
                steps = starts + elapsed
                modelled = _predict(recording, fit, states, steps)
                recorded = states + recording.next_states[steps] - recording.states[steps]
                states = np.where(self.bumps[steps, None], recorded, modelled)
            offsets = np.array([states, recording.states[starts]]) - ends
            distances = np.linalg.norm(offsets[..., self.position], axis=2)
        error, moved = np.nan_to_num(distances.mean(axis=1), nan=np.inf, posinf=np.inf).tolist()
        return _Score(error, moved)


def _require_excitation(recording: Recording, regressors: Integers) -> None:
    """Raise unless the steps can tell the effect of each regressor from that of the others."""
    columns = recording.columns(0)[:, regressors]
    least_steps = _STEPS_PER_UNKNOWN * (len(regressors) + 1)
    if len(columns) < least_steps:
        raise ValueError(
            f"too few steps to determine a model: got {len(columns)}, and this robot needs at "
            f"least {least_steps}; record some hundreds"
        )

    def name_and_remedy(column: int, remedy_for_input: str) -> tuple[str, str]:
        if column < recording.state_dim:
            return f"state {column}", "leave it out of the state"
        return f"input {column - recording.state_dim}", remedy_for_input

    constant = regressors[np.ptp(columns, axis=0) <= _ROUNDING * np.abs(columns).max(axis=0)]
    if len(constant):
        # The last is an input if any is, and a constant input may be why a state is constant.
        name, remedy = name_and_remedy(constant[-1], "record with random inputs")
        raise ValueError(f"{name} never changes, so its effect cannot be determined; {remedy}")

    # The diagonal of R is the part of each unit column that the columns before it do not explain.
    centred = columns - columns.mean(axis=0)
    triangle = np.linalg.qr(centred / np.linalg.norm(centred, axis=0), mode="r")
    collinear = regressors[np.abs(np.diag(triangle)) < _COLLINEAR]
    if len(collinear):
        name, remedy = name_and_remedy(collinear[0], "add random noise to the inputs")
        raise ValueError(
            f"{name} only follows the other states and inputs in these episodes, so its own "
            f"effect cannot be determined; {remedy}"
        )


def _require_response(recording: Recording, regressors: Integers, fit: _Fit) -> None:
    """Raise unless F-tests show that the inputs move the robot, and that no constant force does."""
    from scipy import stats  # it is slow to import, and most robots are not fitted

    changes = (recording.next_states - recording.states)[fit.inliers]
    columns = recording.columns(fit.delay)[fit.inliers][:, regressors]
    columns = np.column_stack([columns / np.abs(columns).max(axis=0), np.ones(len(columns))])
    is_input = np.append(regressors >= recording.state_dim, False)
    is_constant = np.arange(columns.shape[1]) == len(regressors)
    freedom = len(columns) - columns.shape[1]  # the degrees of freedom of the residuals

    def squared_residuals(used: Mask) -> Array:
        """Return each state's sum of squared residuals (n,), for a fit to some of the columns."""
        coefficients = np.linalg.lstsq(columns[:, used], changes)[0]
        noise = _ROUNDING * (changes**2).sum(axis=0) + _TINY
        return ((changes - columns[:, used] @ coefficients) ** 2).sum(axis=0) + noise

    with_all = squared_residuals(np.ones(columns.shape[1], dtype=bool))

    def is_significant(without: Array, dropped: int) -> Mask:
        """Return the states (n,) that clearly need the columns whose loss leaves `without`."""
        statistic = (without / with_all - 1) * freedom / dropped
        return statistic > stats.f.isf(_SIGNIFICANCE, dropped, freedom)

    if not is_significant(squared_residuals(~is_input), dropped=recording.input_dim).any():
        raise ValueError(
            "the inputs have no clear effect on the states, so no model is determined; check that "
            "inputs[t] is what was sent at states[t], and record more steps with stronger inputs"
        )
    without_constant = squared_residuals(~is_constant)
    is_large = with_all < _DRIFT_SHARE * without_constant
    drifts = is_significant(without_constant, dropped=1) & is_large
    if drifts.any():
        raise ValueError(
            f"state {drifts.argmax()} changes even when the input is zero, as under gravity, and a "
            f"LinearDynamics has no such term. Count the inputs from the one that holds the robot "
            f"still, or write a NonlinearDynamics"
        )


def _require_good_fit(report: FitReport) -> None:
    """Raise if the model explains little of the motion, and warn if it explains only some."""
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
