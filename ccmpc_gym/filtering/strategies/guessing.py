"""Guessing a policy's plan from its one action.

The action is read as: keep it up for a moment, then carry on at that velocity. So an acceleration
or a turn fades, and a commanded speed is held. Where the robot would then lose its velocity, to
drag or to gravity, the fading inputs settle on what keeps it.
"""

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.planning.model import Model
from ccmpc_gym.planning.objective import Cost
from ccmpc_gym.planning.stages import averaging
from ccmpc_gym.robots.agility import agility
from ccmpc_gym.robots.dynamics import least_squares

_MOMENT = 0.5  # seconds
# To be off by what the robot can cover in these seconds costs as much as a full input.
_SECONDS_OF_REACH = 0.8
_SAME_VELOCITY = 0.05  # as a share of the speed
_NO_LEVERAGE = 0.01  # against the input that has most


class PlanGuesser:
    """Guesses plans for one `Model`.

    Attributes:
        held: (m,) the inputs that command a speed, and so do not fade.
        cost: that of a departure from a guessed plan.
    """

    def __init__(self, model: Model) -> None:
        dynamics = model.dynamics
        samples = model.layout.samples
        trial = agility(dynamics, model.settings.input_fraction)
        self._model = model
        self.held = trial.commands_speed
        self._after = 0  # the stage after the moment
        if model.horizon > 1:
            self._after = 1 + int(np.abs(samples[1:-1] - _MOMENT / model.step_seconds).argmin())

        # Each is a share (N, m) of the action. Faded, it adds up to as much as when cut off.
        self._cut_off = 1.0 * (self.held | (np.arange(model.horizon) < self._after)[:, None])
        fading = (1 - 1 / max(samples[self._after], 1)) ** np.arange(model.steps)
        self._faded = np.where(self.held, 1.0, averaging(model.layout.lengths) @ fading[:, None])
        self._settling = (1 - self._faded) * model.half_range
        self._settles = self._after > 0 and not self.held.all()
        if dynamics.linear:
            self._gains, self._offset = self._linear_law()

        reach = np.interp(_SECONDS_OF_REACH, trial.seconds, trial.reach[:, 0])
        # A heading counts by how far it moves the body. If it were free, a nose would swing wide.
        state_weights = dynamics.levers() ** 2
        state_weights[model.position] = 1.0
        state_weights *= (reach / model.settings.input_fraction or 1.0) ** -2
        self.cost = Cost.uniform(model, state_weights, 1.0)
        self.cost.input_weights[:] /= model.half_range**2

    def guess(self, states: Array, action: Array) -> Array:
        """Return the plans (B, N, m) that the inputs `action` (B, m) at `states` (B, n) imply."""
        model = self._model
        first = model.full.clip(action[:, None])
        if model.dynamics.linear:
            known = np.concatenate([states[:, None], first], axis=2)
            plans = (known @ self._gains).reshape(len(states), model.horizon, -1) + self._offset
        else:
            plans = self._plans(states, first - model.rest, _SAME_VELOCITY)
        plans[:, :1] = first
        return model.full.clip(plans)

    def _linear_law(self) -> tuple[Array, Array]:
        """A linear robot's plan is a matrix times its state and action, plus an offset."""
        size = self._model.dynamics.state_dim
        rest = self._model.rest
        points = np.eye(size + len(rest) + 1)[:, 1:]  # zero, and each unit vector
        plans = self._plans(points[:, :size].copy(), points[:, None, size:] - rest, 0.0)
        return (plans[1:] - plans[0]).reshape(len(plans) - 1, -1), plans[0]

    def _plans(self, states: Array, changes: Array, tolerance: float) -> Array:
        """Return the plans for actions that differ from rest by `changes` (B, 1, m)."""
        predictor = self._model.predictor
        rest = self._model.rest
        faded = rest + self._faded * changes
        if not self._settles:
            return faded
        last = self._model.horizon - 1
        with np.errstate(all="ignore"):
            cut_off, _ = predictor.predict(states, rest + self._cut_off * changes)
            motion, _ = predictor.predict(states, faded)
            present = self._velocity(cut_off.knots, 0)
            wanted = self._velocity(cut_off.knots, self._after)
            lost = wanted - self._velocity(motion.knots, last)
            matters = (lost**2 - tolerance**2 * (wanted**2 + present**2)).sum(axis=1) > 0
            if not matters.any():
                return faded
            effects = self._velocity(predictor.sensitivity(motion, faded).slopes, last)
            by_stage = effects.reshape(len(effects), -1, *faded.shape[1:])
            leverage = (by_stage * self._settling).sum(axis=2)
            settled = least_squares(leverage, lost * matters[:, None], _NO_LEVERAGE)
        return faded + self._settling * settled[:, None]

    def _velocity(self, knots: Array, stage: int) -> Array:
        """Return the mean velocity over a stage, in metres a step."""
        moved = knots[:, 2 * stage + 2] - knots[:, 2 * stage]
        return moved.take(self._model.position, axis=1) / self._model.lengths[stage]
