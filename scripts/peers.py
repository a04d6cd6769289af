"""The filters that ours is timed against, on MovingObstacles-v0, each as quick as we could make it.

Each is a wrapper that times its whole step, from the policy's action to the environment's, as
`SafetyFilter` does.
"""

import os
import time
from abc import ABC, abstractmethod
from statistics import NormalDist
from typing import Any

import casadi
import gymnasium as gym
import numpy as np

from ccmpc_gym import PredictiveFilter

# Before JAX loads, as cbfpy recommends.
os.environ.update(JAX_ENABLE_X64="1", XLA_FLAGS="--xla_cpu_multi_thread_eigen=false")

# The quickest of the barrier strategies and starts that we tried, at our own path's tolerance.
_IPOPT = {
    "print_level": 0, "sb": "yes", "tol": 1e-6, "max_iter": 50, "mu_strategy": "adaptive",
    "warm_start_init_point": "yes", "warm_start_bound_push": 1e-4,
    "warm_start_slack_bound_push": 1e-4, "warm_start_mult_bound_push": 1e-4,
}  # fmt: skip
_TAIL_WEIGHT = 1e-4
_GAINS, _MARGIN = (7.0, 15.0), 0.6  # 1/s and m: with these, cbfpy's follower has no collision


class Peer(gym.Wrapper, ABC):
    filter_seconds = 0.0

    def __init__(self, env: gym.Env) -> None:
        super().__init__(env)
        self.base: Any = env.unwrapped

    @abstractmethod
    def filter(self, proposed: np.ndarray) -> np.ndarray:
        """From input to input."""

    def step(self, action: Any) -> Any:
        began, scale = time.perf_counter(), self.base.task.action_scale
        applied = self.filter(scale * np.asarray(action, np.float64)) / scale
        self.filter_seconds = time.perf_counter() - began
        *outcome, info = self.env.step(applied)
        return *outcome, info | {"applied_action": applied}


class IpoptBaseline(Peer):
    """The paper's filter with the settings of `robust`, as one IPOPT solve a step.

    It is sparse, built once, has exact derivatives, and starts from the last plan and its
    multipliers. After a failed solve it follows the last plan.
    """

    def __init__(self, env: gym.Env) -> None:
        super().__init__(env)
        dynamics, count = self.base.task.dynamics, len(self.base.sense(1)[1].means)
        self._settings = settings = PredictiveFilter(dynamics, solver="daqp").settings
        horizon = settings.horizon
        n, m, symbol = dynamics.state_dim, dynamics.input_dim, casadi.SX.sym
        stages, present, proposed = symbol("z", m + n, horizon), symbol("x", n), symbol("u", m)
        inputs, states = stages[:m, :], casadi.horzcat(present, stages[m:, :])
        spheres = [symbol("sphere", 4, horizon + 1) for _ in range(count)]  # centre and radius
        noise, quantile = symbol("noise", count), NormalDist().inv_cdf(settings.confidence)
        rows = [states[:, 1:] - dynamics.A @ states[:, :-1] - dynamics.B @ inputs]
        for sphere, variance in zip(spheres, casadi.vertsplit(noise), strict=True):
            squares = casadi.sum1((states[:3, :] - sphere[:3, :]) ** 2) / sphere[3, :] ** 2
            scaled = variance / sphere[3, 1:] ** 2
            mean = squares[1:] - 1 + 3 * scaled - (1 - settings.gamma) * (squares[:-1] - 1)
            rows.append(mean - quantile * casadi.sqrt(4 * scaled * squares[1:] + 6 * scaled**2))
        problem = {
            "x": casadi.vec(stages),
            "p": casadi.veccat(present, proposed, noise, *spheres),
            "f": casadi.sumsqr(inputs[:, 0] - proposed)
            + _TAIL_WEIGHT * casadi.sumsqr(inputs[:, 1:]),
            "g": casadi.vec(casadi.vertcat(*rows)),
        }
        options = {"print_time": False, "calc_lam_p": False, "ipopt": _IPOPT}
        self._solve = casadi.nlpsol("baseline", "ipopt", problem, options)
        reach = np.tile(np.append(dynamics.input_high, dynamics.state_high), (horizon, 1))
        reach[1:, :m] *= settings.input_fraction
        sides = ([0] * n + [least] * count for least in (settings.zeta, np.inf))
        limits = (-reach.ravel(), reach.ravel(), *(np.tile(side, horizon) for side in sides))
        self._limits = dict(zip(("lbx", "ubx", "lbg", "ubg"), map(casadi.DM, limits), strict=True))
        self._shapes = {"x": reach.shape, "lam_x": reach.shape, "lam_g": (horizon, n + count)}

    def reset(self, **keywords: Any) -> Any:
        started = self.env.reset(**keywords)
        state, forecast = self.base.sense(self._settings.horizon)
        self._last = {name: np.zeros(shape) for name, shape in self._shapes.items()}
        self._last["x"][:, -len(state) :] = state
        variances = forecast.covariances[:, :, 0, 0]
        growth = (np.sqrt(variances) - np.sqrt(variances[:, 1:2])).clip(min=0)
        self._radii = forecast.semi_axes[:, :1] + self._settings.inflation * growth
        self._noise = variances[:, 1]
        return started

    def filter(self, proposed: np.ndarray) -> np.ndarray:
        state, forecast = self.base.sense(self._settings.horizon)
        spheres = np.dstack([forecast.means, self._radii]).ravel()
        for rows in self._last.values():
            rows[:-1] = rows[1:]
        start = {f"{name}0": rows.ravel() for name, rows in self._last.items()}
        parameters = np.concatenate([state, proposed, self._noise, spheres])
        result = self._solve(p=parameters, **start, **self._limits)
        if self._solve.stats()["success"]:
            self._last = {name: result[name].full().reshape(s) for name, s in self._shapes.items()}
        return self._last["x"][0, : len(proposed)]


class Cbfpy(Peer):
    def __init__(self, env: gym.Env) -> None:
        super().__init__(env)
        self._filter = cbfpy_filter(self.base, batched=False)

    def filter(self, proposed: np.ndarray) -> np.ndarray:
        world = self.base.world
        return np.asarray(self._filter(world.sensed[0], world.means(1)[0], proposed))


class VectorCbfpy(gym.vector.VectorWrapper):
    def __init__(self, env: gym.vector.VectorEnv) -> None:
        super().__init__(env)
        self.base: Any = env.unwrapped
        self._filter = cbfpy_filter(self.base, batched=True)

    def step(self, actions: Any) -> Any:
        world, scale = self.base.world, self.base.task.action_scale
        inputs = self._filter(world.sensed, world.means(1), scale * np.float64(actions))
        return self.env.step(np.asarray(inputs) / scale)


def cbfpy_filter(base: Any, batched: bool) -> Any:
    """One compiled function of the state, the obstacles' centres now and next, and the input.

    cbfpy's state is the robot's, and then each obstacle's position and velocity.
    """
    import cbfpy
    import jax
    import jax.numpy as jnp

    dynamics, radii = base.task.dynamics, base.task.orbits.semi_axes[:, 0]

    class Config(cbfpy.CBFConfig):
        def f(self, z: Any) -> Any:
            velocities = z.reshape(-1, 2, 3)[:, 1]
            return jnp.hstack([velocities, 0 * velocities]).ravel()

        def g(self, z: Any) -> Any:
            return jnp.eye(len(z), 3, k=-3)

        def h_2(self, z: Any) -> Any:
            robot, obstacles = z[:3], z.reshape(-1, 6)[1:, :3]
            gaps = jnp.linalg.norm(obstacles - robot, axis=1) - radii - _MARGIN
            arena = dynamics.state_high[:3] - _MARGIN
            return jnp.concatenate([gaps, arena - robot, arena + robot])

        def alpha(self, h: Any) -> Any:
            return _GAINS[1] * h

        def alpha_2(self, h_2: Any) -> Any:
            return _GAINS[0] * h_2

    limits = dynamics.input_low, dynamics.input_high
    config = Config(6 * (1 + len(radii)), 3, *limits, solver_tol=1e-5, backend="elastiqp")
    barrier = cbfpy.CBF.from_config(config)

    def one(state: Any, means: Any, proposed: Any) -> Any:
        obstacles = jnp.hstack([means[:, 0], (means[:, 1] - means[:, 0]) / dynamics.dt])
        return barrier.safety_filter(jnp.append(state, obstacles), proposed)

    return jax.jit(jax.vmap(one) if batched else one)
