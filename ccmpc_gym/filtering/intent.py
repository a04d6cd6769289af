"""What the policy means to do, and so what a correction should stay near.

A lone action is read as: keep it up for a moment, then carry on at that velocity. So an
acceleration or a turn fades, and a commanded speed is held. Where the robot would then lose its
velocity, to drag or to gravity, the fading inputs settle on what keeps it.
"""

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.filtering.keep_right import Traffic
from ccmpc_gym.filtering.plan import Plan
from ccmpc_gym.planning.model import Model
from ccmpc_gym.planning.objective import Cost
from ccmpc_gym.planning.stages import averaging
from ccmpc_gym.robots.agility import Agility
from ccmpc_gym.robots.dynamics import least_squares
from ccmpc_gym.robots.scaling import Scaling

_MOMENT = 0.5  # seconds
# To be off by what the robot can cover in these seconds costs as much as a full input.
_SECONDS_OF_REACH = 0.8
_SAME_VELOCITY = 0.05  # as a share of the speed
_NO_LEVERAGE = 0.01  # against the input that has most
_TAIL_WEIGHT = 1e-4  # of the later inputs against the first: just enough for a unique plan


class Steering:
    """What the corrections for one `Model` go by."""

    traffic: Traffic | None = None  # of the step, if there are teammates to steer round

    def __init__(self, model: Model, agility: Agility | None) -> None:
        settings, dynamics, self.nearest = model.settings, model.dynamics, _first_input_cost(model)
        guesses = settings.guess_plan != "never"
        self.guesser = Guesser(model, agility) if agility and guesses else None
        self.offers = Offers(model, self.guesser.held if self.guesser else False)
        # In a team no way out is ever lost, and scaled turns are too slow for a crowd.
        scales = settings.scale_inputs and not dynamics.linear and not model.in_team
        self.scaling = Scaling(dynamics, self.guesser.held) if self.guesser and scales else None


def _first_input_cost(model: Model) -> Cost:
    """With no guess at the plan, a correction is the nearest safe input."""
    weights = np.tile(_TAIL_WEIGHT / model.half_range**2, (model.horizon, 1))
    weights[0] /= _TAIL_WEIGHT
    return Cost(np.zeros((model.horizon, model.dynamics.state_dim)), weights)


class Guesser:
    """Guesses plans for one `Model`. `cost` measures a departure from them."""

    def __init__(self, model: Model, agility: Agility) -> None:
        dynamics, samples = model.dynamics, model.layout.samples
        self._model, self.held = model, agility.commands_speed
        self._after = 0  # the stage after the moment
        if model.horizon > 1:
            self._after = 1 + int(np.abs(samples[1:-1] - _MOMENT / model.step_seconds).argmin())
        # Fading so, an input adds up to what it would if it were cut off after the moment.
        fading = (1 - 1 / max(samples[self._after], 1)) ** np.arange(model.steps)
        self._faded = np.where(self.held, 1.0, averaging(model.layout.lengths) @ fading[:, None])
        self._cut_off = 1.0 * (self.held | (np.arange(model.horizon) < self._after)[:, None])
        self._settling = (1 - self._faded) * model.half_range
        self._settles = self._after > 0 and not self.held.all()
        self._law = self._linear_law() if dynamics.linear else None

        reach = np.interp(_SECONDS_OF_REACH, agility.seconds, agility.reach[:, 0])
        # A heading counts by how far it moves the body. If it were free, a nose would swing wide.
        state_weights = dynamics.levers() ** 2
        state_weights[model.position] = 1.0
        state_weights *= (reach / model.settings.input_fraction or 1.0) ** -2
        self.cost = Cost.uniform(model, state_weights, 1.0)
        self.cost.input_weights[:] /= model.half_range**2

    def guess(self, states: Array, proposed: Array) -> Array:
        """The plans (B, N, m) that the inputs `proposed` (B, m) imply."""
        model = self._model
        first = model.full.clip(proposed[:, None])
        if self._law is None:
            inputs = self._plans(states, first[:, 0] - model.rest, _SAME_VELOCITY)
        else:
            given = np.concatenate([states[:, None], first], axis=2)
            inputs = (given @ self._law[0]).reshape(len(states), model.horizon, -1) + self._law[1]
        inputs[:, :1] = first
        return model.full.clip(inputs)

    def _linear_law(self) -> tuple[Array, Array]:
        """For a linear robot the plan is a matrix times the state and the input, and an offset."""
        size, rest = self._model.dynamics.state_dim, self._model.rest
        points = np.eye(size + len(rest) + 1)[:, 1:]
        at_zero, *others = self._plans(points[:, :size].copy(), points[:, size:] - rest, 0.0)
        return (np.array(others) - at_zero).reshape(len(others), -1), at_zero

    def _plans(self, states: Array, changes: Array, tolerance: float) -> Array:
        predictor, rest, last = self._model.predictor, self._model.rest, self._model.horizon - 1
        faded = rest + self._faded * changes[:, None]
        if not self._settles:
            return faded
        with np.errstate(all="ignore"):
            cut_off, _ = predictor.predict(states, rest + self._cut_off * changes[:, None])
            motion, _ = predictor.predict(states, faded)
            present, wanted = (self._velocity(cut_off.knots, stage) for stage in (0, self._after))
            lost = wanted - self._velocity(motion.knots, last)
            matters = (lost**2 - tolerance**2 * (wanted**2 + present**2)).sum(axis=1) > 0
            if not matters.any():
                return faded
            effects = self._velocity(predictor.sensitivity(motion, faded).slopes, last)
            leverage = (effects.reshape(len(effects), -1, *self._faded.shape) * self._settling).sum(
                2
            )
            settled = least_squares(leverage, lost * matters[:, None], _NO_LEVERAGE)
        return faded + self._settling * settled[:, None]

    def _velocity(self, knots: Array, stage: int) -> Array:
        """In metres a step."""
        moved = knots[:, 2 * stage + 2] - knots[:, 2 * stage]
        return moved.take(self._model.position, axis=1) / self._model.lengths[stage]


class Offers:
    """Reads the `Plan`s that a policy offers, for one `Model`.

    `held` (m,) marks the inputs that carry on where the filter looks further than `horizon`.
    """

    def __init__(self, model: Model, held: np.ndarray | bool) -> None:
        self._model, self._held, self._averaging = model, held, averaging(model.layout.lengths)
        self._last_cost: tuple[tuple[bytes, bytes], Cost] | None = None

    def cost(self, plan: Plan) -> Cost:
        """Equal weights give the same object, so that solvers reuse what they built."""
        model = self._model
        if plan.inputs.shape[1] != len(model.rest):
            raise ValueError(
                f"the plan's inputs must have {len(model.rest)} columns, got shape "
                f"{plan.inputs.shape}"
            )
        key = (plan.state_weights.tobytes(), plan.input_weights.tobytes())
        if self._last_cost is None or self._last_cost[0] != key:
            self._last_cost = key, Cost.uniform(model, plan.state_weights, plan.input_weights)
        return self._last_cost[1]

    def inputs(self, plan: Plan, proposed: Array) -> Array:
        """(1, N, m), from the plan's input for each step."""
        model, given = self._model, plan.inputs[: self._model.steps]
        inputs = np.empty((1, model.steps, len(model.rest)))
        inputs[0, : len(given)], inputs[0, 0] = given, proposed
        if len(given) < model.steps:
            cut_short = len(given) >= model.horizon
            inputs[0, len(given) :] = np.where(self._held & cut_short, given[-1], model.rest)
        return inputs if model.steps == model.horizon else self._averaging @ inputs
