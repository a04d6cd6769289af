"""A predictive, chance-constrained safety filter for Gymnasium policies."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

import gymnasium

from ccmpc_gym.version import __version__ as __version__

if TYPE_CHECKING:
    from ccmpc_gym.constraints.barrier.constraint import Barrier
    from ccmpc_gym.constraints.scans.scan_map import ScanMap
    from ccmpc_gym.constraints.walls.condition import Walls
    from ccmpc_gym.evaluation.runner import estimate_risk, evaluate
    from ccmpc_gym.filtering.filter import BatchFilter, PredictiveFilter
    from ccmpc_gym.filtering.plan import Plan
    from ccmpc_gym.filtering.team.filter import TeamFilter
    from ccmpc_gym.obstacles.detections import Detections
    from ccmpc_gym.obstacles.forecast import Forecast
    from ccmpc_gym.obstacles.kalman import KalmanForecaster
    from ccmpc_gym.obstacles.tracking.tracker import Tracker
    from ccmpc_gym.policies.mpc import CCMPCCBF, NominalMPC
    from ccmpc_gym.robots.arms.arm import arm
    from ccmpc_gym.robots.bodies.body import Body
    from ccmpc_gym.robots.integrators import double_integrator, single_integrator
    from ccmpc_gym.robots.linear import LinearDynamics
    from ccmpc_gym.robots.nonlinear import ControlAffineDynamics, NonlinearDynamics
    from ccmpc_gym.robots.vehicles import bicycle, unicycle
    from ccmpc_gym.wrappers.penalty import InterventionPenalty
    from ccmpc_gym.wrappers.safety_filter import SafetyFilter
    from ccmpc_gym.wrappers.vector_filter import VectorSafetyFilter

__all__ = [
    "CCMPCCBF",
    "Barrier",
    "BatchFilter",
    "Body",
    "ControlAffineDynamics",
    "Detections",
    "Forecast",
    "InterventionPenalty",
    "KalmanForecaster",
    "LinearDynamics",
    "NominalMPC",
    "NonlinearDynamics",
    "Plan",
    "PredictiveFilter",
    "SafetyFilter",
    "ScanMap",
    "TeamFilter",
    "Tracker",
    "VectorSafetyFilter",
    "Walls",
    "arm",
    "bicycle",
    "double_integrator",
    "estimate_risk",
    "evaluate",
    "single_integrator",
    "unicycle",
]

# Names load on first use, so that registering the environments costs no heavy import.
_MODULES = {
    "Barrier": "constraints.barrier.constraint",
    "BatchFilter": "filtering.filter",
    "Body": "robots.bodies.body",
    "CCMPCCBF": "policies.mpc",
    "ControlAffineDynamics": "robots.nonlinear",
    "Detections": "obstacles.detections",
    "Forecast": "obstacles.forecast",
    "InterventionPenalty": "wrappers.penalty",
    "KalmanForecaster": "obstacles.kalman",
    "LinearDynamics": "robots.linear",
    "NominalMPC": "policies.mpc",
    "NonlinearDynamics": "robots.nonlinear",
    "Plan": "filtering.plan",
    "PredictiveFilter": "filtering.filter",
    "SafetyFilter": "wrappers.safety_filter",
    "ScanMap": "constraints.scans.scan_map",
    "TeamFilter": "filtering.team.filter",
    "Tracker": "obstacles.tracking.tracker",
    "VectorSafetyFilter": "wrappers.vector_filter",
    "Walls": "constraints.walls.condition",
    "arm": "robots.arms.arm",
    "bicycle": "robots.vehicles",
    "double_integrator": "robots.integrators",
    "estimate_risk": "evaluation.runner",
    "evaluate": "evaluation.runner",
    "single_integrator": "robots.integrators",
    "unicycle": "robots.vehicles",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
    globals()[name] = value  # a user's `sense` may look it up at every step
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


gymnasium.register(
    "MovingObstacles-v0",
    entry_point="ccmpc_gym.envs.moving_obstacles:MovingObstaclesEnv",
    vector_entry_point="ccmpc_gym.envs.vector:MovingObstaclesVectorEnv",
)
gymnasium.register(
    "RecordedObstacles-v0", entry_point="ccmpc_gym.envs.recorded:RecordedObstaclesEnv"
)
gymnasium.register("CrowdCrossing-v0", entry_point="ccmpc_gym.envs.crowd:CrowdCrossingEnv")
gymnasium.register("ArmReach-v0", entry_point="ccmpc_gym.envs.arm_reach:ArmReachEnv")
