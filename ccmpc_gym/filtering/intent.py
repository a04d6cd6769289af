"""The plan that a lone action implies: keep it up for a moment, then carry on at that velocity.

So an acceleration or a turn fades, and a commanded speed is held. Where the robot would then lose
its velocity, to drag or to gravity, the fading inputs settle on what keeps it.
"""

from functools import cached_property

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import compiled
from ccmpc_gym.hooks import Hook, bound
from ccmpc_gym.planning.bench import TRIAL, copy_into
from ccmpc_gym.planning.cost import Cost
from ccmpc_gym.planning.model import Model
from ccmpc_gym.planning.problem import Problem
from ccmpc_gym.planning.stages import averaging
from ccmpc_gym.robots.agility import Agility
from ccmpc_gym.robots.limits import Limits, bring_inside

_MOMENT = 0.5  # seconds
# To be off by what the robot can cover in these seconds costs as much as a full input.
_SECONDS_OF_REACH = 0.8
_SAME_VELOCITY = 0.05  # as a share of the speed
_NO_LEVERAGE = 0.01  # against the input that has most


class Intent:
    """Guesses plans for one `Model`. `cost` measures a departure from them."""

    def __init__(self, model: Model, agility: Agility) -> None:
        dynamics, samples = model.dynamics, model.frame.samples
        self._model, self.held = model, agility.commands_speed
        # Empty unless only some inputs command a speed.
        self.some_held = self.held[: len(self.held) * (self.held.any() and not self.held.all())]
        self._position = list(dynamics.position_indices)
        self._after = 0  # the stage after the moment
        if model.horizon > 1:
            self._after = 1 + int(np.abs(samples[1:-1] - _MOMENT / model.step_seconds).argmin())
        # Fading so, an input adds up to what it would if it were cut off after the moment.
        fading = (1 - 1 / max(samples[self._after], 1)) ** np.arange(model.steps)
        self._faded = np.where(self.held, 1.0, averaging(model.frame.lengths) @ fading[:, None])
        self._cut_off = 1.0 * (self.held | (np.arange(model.horizon) < self._after)[:, None])
        self._settling = (1 - self._faded) * model.half_range.reshape(self._faded.shape)
        self._settles = self._after > 0 and not self.held.all()

        reach = np.interp(_SECONDS_OF_REACH, agility.seconds, agility.reach[:, 0])
        state_weights = np.zeros(dynamics.state_dim)
        state_weights[self._position] = (reach / model.settings.input_fraction or 1.0) ** -2
        self.cost = Cost.uniform(model, state_weights, 1.0)
        self.cost.input_weights[:] /= model.half_range.reshape(self._faded.shape) ** 2

    def guesser(self, problem: Problem, proposed: Array) -> Hook:
        """`guess(robot)` writes the trial's inputs for that row of `proposed` (B, m)."""
        model, (state,) = self._model, problem.state
        linear, width = model.dynamics.linear, len(self.held)
        law = np.zeros((width, len(state) + width + 1))
        if linear and self._settles:
            law = self._linear_law
        given = (self._faded, self._settling, law), model.full, state, proposed
        guess = bound(_guess, *given, model.bench.plans.inputs[TRIAL], numbers=1)

        def settle_and_guess(robot: int) -> None:
            change = model.full.clip(proposed[robot])[0] - model.full.rest
            law[:, -1] = self._settled(problem.state, change, _SAME_VELOCITY)
            guess(robot)

        return settle_and_guess if self._settles and not linear else guess

    @cached_property
    def _linear_law(self) -> Array:
        """For a linear robot, `_settled` is this matrix times the state, the change and a 1."""
        size = self._model.dynamics.state_dim
        points = np.eye(size + len(self.held) + 1)[:, :-1]
        *others, at_zero = (
            self._settled(one[None, :size].copy(), one[size:], 0.0) for one in points
        )
        return np.column_stack([*(np.array(others) - at_zero), at_zero]).copy()

    def _settled(self, state: Array, change: Array, tolerance: float) -> Array:
        """On what the fading inputs end (m,), as a share of half their range."""
        predictor, rest = self._model.predictor, self._model.full.rest
        last = self._model.horizon - 1
        cut_off = predictor.predict(state, rest + self._cut_off[None] * change)[0].knots[0, ::2]
        faded = rest + self._faded[None] * change
        motion, finite = predictor.predict(state, faded)
        if not (finite and np.isfinite(cut_off).all()):
            return np.zeros_like(change)
        present, wanted = self._velocity(cut_off, 0), self._velocity(cut_off, self._after)
        lost = wanted - self._velocity(motion.knots[0, ::2], last)
        if not np.inf > lost @ lost > tolerance**2 * (wanted @ wanted + present @ present):
            return np.zeros_like(change)
        effects = self._velocity(predictor.sensitivity(motion, faded).slopes[0, ::2], last)
        leverage = (effects.reshape(len(lost), *self._faded.shape) * self._settling).sum(axis=1)
        if not np.isfinite(leverage).all():
            return np.zeros_like(change)
        return np.linalg.lstsq(leverage, lost, rcond=_NO_LEVERAGE)[0]

    def _velocity(self, states: Array, stage: int) -> Array:
        """In metres a step."""
        moved = states[stage + 1] - states[stage]
        return moved[self._position] / self._model.frame.lengths[stage]


@compiled
def _guess(
    tables: tuple[Array, Array, Array],
    limits: Limits,
    state: Array,
    proposed: Array,
    inputs: Array,
    robot: int,
) -> None:
    (faded, settling, law), rest, first = tables, limits.rest, inputs[0]
    copy_into(first, proposed[robot])
    bring_inside(inputs[:1], limits)
    for k in range(len(rest)):
        settled = law[k, -1]
        for index in range(len(state)):
            settled += law[k, index] * state[index]
        for other in range(len(rest)):
            settled += law[k, len(state) + other] * (first[other] - rest[other])
        for stage in range(1, len(inputs)):
            fading = faded[stage, k] * (first[k] - rest[k])
            inputs[stage, k] = rest[k] + fading + settling[stage, k] * settled
    bring_inside(inputs, limits)
