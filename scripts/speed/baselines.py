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
from ccmpc_gym.checks import Array

# These must be set before JAX loads. They are the settings that cbfpy recommends.
os.environ.update(JAX_ENABLE_X64="1", XLA_FLAGS="--xla_cpu_multi_thread_eigen=false")

# The quickest of the barrier strategies and starts that we tried, at our own path's tolerance.
_IPOPT_OPTIONS = {
    "print_level": 0,
    "sb": "yes",
    "tol": 1e-6,
    "max_iter": 50,
    "mu_strategy": "adaptive",
    "warm_start_init_point": "yes",
    "warm_start_bound_push": 1e-4,
    "warm_start_slack_bound_push": 1e-4,
    "warm_start_mult_bound_push": 1e-4,
}
_TAIL_WEIGHT = 1e-4  # of the inputs after the first, in IPOPT's cost

# With these, cbfpy's follower has no collision.
_POSITION_GAIN = 7.0  # 1/s
_VELOCITY_GAIN = 15.0  # 1/s
_MARGIN = 0.6  # metres


class Baseline(gym.Wrapper, ABC):
    """A wrapper that filters each action, and keeps the time of that in `filter_seconds`."""

    filter_seconds = 0.0

    def __init__(self, env: gym.Env) -> None:
        super().__init__(env)
        self.base: Any = env.unwrapped

    @abstractmethod
    def filter(self, proposed: Array) -> Array:
        """Return the acceleration (3,) to apply in place of the proposed one, in m/s^2."""

    def step(self, action: Any) -> Any:
        began = time.perf_counter()
        scale = self.base.task.action_scale
        applied = self.filter(scale * np.asarray(action, np.float64)) / scale
        self.filter_seconds = time.perf_counter() - began
        observation, reward, terminated, truncated, info = self.env.step(applied)
        return observation, reward, terminated, truncated, info | {"applied_action": applied}


class IpoptBaseline(Baseline):
    """The paper's filter with the settings of `robust`, as one IPOPT solve a step.

    It is sparse, built once, has exact derivatives, and starts from the last plan and its
    multipliers. After a failed solve it follows the last plan.

    Each stage's variables are its input and then the state that follows. Each stage's constraints
    are the dynamics and then one chance constraint for each obstacle.
    """

    def __init__(self, env: gym.Env) -> None:
        super().__init__(env)
        self._dynamics = self.base.task.dynamics
        self._settings = PredictiveFilter(self._dynamics, solver="daqp").settings
        _, forecast = self.base.sense(1)
        self._obstacles = len(forecast.means)

        options = {"print_time": False, "calc_lam_p": False, "ipopt": _IPOPT_OPTIONS}
        self._solve = casadi.nlpsol("baseline", "ipopt", self._problem(), options)
        self._bounds = self._make_bounds()

        horizon = self._settings.horizon
        state_dim = self._dynamics.state_dim
        variables = (horizon, self._dynamics.input_dim + state_dim)
        constraints = (horizon, state_dim + self._obstacles)
        self._shapes = {"x": variables, "lam_x": variables, "lam_g": constraints}

    def _problem(self) -> dict[str, Any]:
        dynamics = self._dynamics
        horizon = self._settings.horizon
        stages = casadi.SX.sym("z", dynamics.input_dim + dynamics.state_dim, horizon)
        present = casadi.SX.sym("x", dynamics.state_dim)
        proposed = casadi.SX.sym("u", dynamics.input_dim)
        spheres = [casadi.SX.sym("sphere", 4, horizon + 1) for _ in range(self._obstacles)]
        variances = casadi.SX.sym("noise", self._obstacles)

        inputs = stages[: dynamics.input_dim, :]
        states = casadi.horzcat(present, stages[dynamics.input_dim :, :])
        constraints = [states[:, 1:] - dynamics.A @ states[:, :-1] - dynamics.B @ inputs]
        for sphere, variance in zip(spheres, casadi.vertsplit(variances), strict=True):
            constraints.append(self._chance_margins(states[:3, :], sphere, variance))
        change = casadi.sumsqr(inputs[:, 0] - proposed)
        return {
            "x": casadi.vec(stages),
            "p": casadi.veccat(present, proposed, variances, *spheres),
            "f": change + _TAIL_WEIGHT * casadi.sumsqr(inputs[:, 1:]),
            "g": casadi.vec(casadi.vertcat(*constraints)),
        }

    def _chance_margins(self, positions: Any, sphere: Any, variance: Any) -> Any:
        """Return the barrier condition's mean less its quantile of deviation, for each stage."""
        centres = sphere[:3, :]
        radii = sphere[3, :]
        squares = casadi.sum1((positions - centres) ** 2) / radii**2
        scaled = variance / radii[1:] ** 2
        mean = squares[1:] - 1 + 3 * scaled - (1 - self._settings.gamma) * (squares[:-1] - 1)
        deviation = casadi.sqrt(4 * scaled * squares[1:] + 6 * scaled**2)
        return mean - NormalDist().inv_cdf(self._settings.confidence) * deviation

    def _make_bounds(self) -> dict[str, Any]:
        dynamics = self._dynamics
        horizon = self._settings.horizon
        highs = np.tile(np.append(dynamics.input_high, dynamics.state_high), (horizon, 1))
        highs[1:, : dynamics.input_dim] *= self._settings.input_fraction
        equalities = [0] * dynamics.state_dim
        return {
            "lbx": casadi.DM(-highs.ravel()),
            "ubx": casadi.DM(highs.ravel()),
            "lbg": casadi.DM(
                np.tile(equalities + [self._settings.zeta] * self._obstacles, horizon)
            ),
            "ubg": casadi.DM(np.tile(equalities + [np.inf] * self._obstacles, horizon)),
        }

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

    def filter(self, proposed: Array) -> Array:
        state, forecast = self.base.sense(self._settings.horizon)
        spheres = np.dstack([forecast.means, self._radii]).ravel()
        for stages in self._last.values():
            stages[:-1] = stages[1:]
        start = {f"{name}0": stages.ravel() for name, stages in self._last.items()}
        parameters = np.concatenate([state, proposed, self._noise, spheres])
        result = self._solve(p=parameters, **start, **self._bounds)
        if self._solve.stats()["success"]:
            self._last = {
                name: result[name].full().reshape(shape) for name, shape in self._shapes.items()
            }
        return self._last["x"][0, : len(proposed)]


class Cbfpy(Baseline):
    """cbfpy's one-step filter, for one robot."""

    def __init__(self, env: gym.Env) -> None:
        super().__init__(env)
        self._filter = _compiled_cbfpy(self.base, batched=False)

    def filter(self, proposed: Array) -> Array:
        world = self.base.world
        return np.asarray(self._filter(world.sensed[0], world.means(1)[0], proposed))


class VectorCbfpy(gym.vector.VectorWrapper):
    """cbfpy's one-step filter, for all the robots of a vector environment at once."""

    def __init__(self, env: gym.vector.VectorEnv) -> None:
        super().__init__(env)
        self.base: Any = env.unwrapped
        self._filter = _compiled_cbfpy(self.base, batched=True)

    def step(self, actions: Any) -> Any:
        world = self.base.world
        scale = self.base.task.action_scale
        inputs = self._filter(world.sensed, world.means(1), scale * np.float64(actions))
        return self.env.step(np.asarray(inputs) / scale)


def _compiled_cbfpy(base: Any, batched: bool) -> Any:
    """Return one compiled function of the state, the obstacles' next two centres and the input.

    cbfpy's state is the robot's, and then each obstacle's position and velocity.
    """
    import cbfpy
    import jax
    import jax.numpy as jnp

    dynamics = base.task.dynamics
    radii = base.task.orbits.semi_axes[:, 0]

    class Config(cbfpy.CBFConfig):
        def f(self, z: Any) -> Any:
            velocities = z.reshape(-1, 2, 3)[:, 1]
            return jnp.hstack([velocities, 0 * velocities]).ravel()

        def g(self, z: Any) -> Any:
            return jnp.eye(len(z), 3, k=-3)

        def h_2(self, z: Any) -> Any:
            robot = z[:3]
            obstacles = z.reshape(-1, 6)[1:, :3]
            gaps = jnp.linalg.norm(obstacles - robot, axis=1) - radii - _MARGIN
            arena = dynamics.state_high[:3] - _MARGIN
            return jnp.concatenate([gaps, arena - robot, arena + robot])

        def alpha(self, h: Any) -> Any:
            return _VELOCITY_GAIN * h

        def alpha_2(self, h_2: Any) -> Any:
            return _POSITION_GAIN * h_2

    config = Config(
        n=6 * (1 + len(radii)),
        m=3,
        u_min=dynamics.input_low,
        u_max=dynamics.input_high,
        solver_tol=1e-5,
        backend="elastiqp",
    )
    barrier = cbfpy.CBF.from_config(config)

    def filter_robot(state: Any, means: Any, proposed: Any) -> Any:
        obstacles = jnp.hstack([means[:, 0], (means[:, 1] - means[:, 0]) / dynamics.dt])
        return barrier.safety_filter(jnp.append(state, obstacles), proposed)

    return jax.jit(jax.vmap(filter_robot) if batched else filter_robot)
