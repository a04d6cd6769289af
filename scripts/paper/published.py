"""The paper's own figures, to compare ours with.

They are from Li, Sun, Liao and Weiland, "Moving Obstacle Collision Avoidance via
Chance-Constrained Model Predictive Control with Control Barrier Function".
"""

from typing import NamedTuple


class Feasibility(NamedTuple):
    percent: int  # of the trials that are feasible throughout
    first_infeasible: int | None = None  # the mean step, in the other trials


NOISE_VARIANCES = (0.0, 0.0001, 0.005, 0.01, 0.1, 0.3, 0.5, 0.6)

# The percent of trials without a collision, for each controller and noise variance.
AVOIDANCE = {
    "deterministic": dict(zip(NOISE_VARIANCES, (100, 91, 53, 38, 17, 12, 8, 7), strict=True)),
    "one-shot": dict.fromkeys(NOISE_VARIANCES, 100),
}

BY_NOISE = {
    "one-shot": {
        0.7: Feasibility(100),
        0.8: Feasibility(100),
        0.9: Feasibility(100),
        1.0: Feasibility(93, 191),
        2.0: Feasibility(60, 123),
        3.0: Feasibility(35, 71),
        4.0: Feasibility(10, 48),
        5.0: Feasibility(2, 33),
        6.0: Feasibility(0, 23),
    },
    "sequential": {
        0.7: Feasibility(100),
        0.8: Feasibility(100),
        0.9: Feasibility(100),
        1.0: Feasibility(100),
        2.0: Feasibility(100),
        3.0: Feasibility(89, 182),
        4.0: Feasibility(81, 167),
        5.0: Feasibility(73, 144),
        6.0: Feasibility(67, 122),
    },
}

# For the one-shot controller at a noise variance of 1, as one of its settings is varied.
BY_SETTING: dict[str, dict[float, Feasibility]] = {
    "gamma": {
        1.0: Feasibility(100),
        0.9: Feasibility(100),
        0.8: Feasibility(100),
        0.7: Feasibility(100),
        0.6: Feasibility(100),
        0.5: Feasibility(93, 191),
        0.4: Feasibility(87, 168),
        0.3: Feasibility(61, 133),
        0.2: Feasibility(42, 123),
        0.1: Feasibility(25, 77),
        0.0: Feasibility(13, 48),
    },
    "horizon": {
        5: Feasibility(100),
        10: Feasibility(100),
        15: Feasibility(93, 198),
        20: Feasibility(88, 191),
        30: Feasibility(60, 133),
        50: Feasibility(0, 1),
        60: Feasibility(0, 1),
    },
}

SECONDS = {"one-shot": 38.8, "sequential": 21.3}  # of the controller, for 200 steps
