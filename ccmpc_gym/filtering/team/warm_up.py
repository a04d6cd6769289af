"""Doing in advance all that a team's filter does only once."""

import warnings
from dataclasses import asdict

import numpy as np

from ccmpc_gym.filtering import warm_up as alone
from ccmpc_gym.filtering.team.team import Team
from ccmpc_gym.robots.agility import reach_of


def warm_up(team: Team, obstacles: int) -> None:
    """Two made-up robots of each kind, which start in one place, use the kernels of a team."""
    for core, _ in team.batches:
        alone.warm_up(core, obstacles)
        robot, settings = core.dynamics, asdict(core.settings) | {"time_limit": None}
        for level in core.look_ahead.all_levels():
            reach_of(level.model.dynamics, level.model.steps, core.settings.keep_bounds)
        pair = Team([robot] * 2, "paper", "daqp", (), settings, [None] * 2, [None] * 2)
        states = [np.clip(0.0, robot.state_low, robot.state_high)] * 2
        with warnings.catch_warnings(action="ignore"):
            pair.step(states, None, [np.tile(robot.input_high, (2, 1))])
        pair.explanations()
