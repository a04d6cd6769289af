"""Doing in advance all that a team's filter does only once."""

import warnings
from dataclasses import asdict

import numpy as np

from ccmpc_gym.filtering.conditions import NO_CONDITIONS
from ccmpc_gym.filtering.strategies.strategy import Proposal
from ccmpc_gym.filtering.team.team import Team, TeamSituation
from ccmpc_gym.filtering.warm_up import set_aside_old_objects, warm_up
from ccmpc_gym.robots.agility import reach_of
from ccmpc_gym.robots.dynamics import rest_state


def warm_up_team(team: Team, obstacles: int) -> None:
    """Prepare each core, and run the kernels of a team on two made-up robots of each kind."""
    for core in team.cores:
        warm_up(core, obstacles)
        for level in core.look_ahead.all_levels(core.adaptation.possible_actuators):
            reach_of(level.model.dynamics, level.model.steps, core.settings.keep_bounds)
        robot = core.dynamics
        settings = asdict(core.settings) | {"time_limit": None}
        pair = Team([robot] * 2, "paper", "daqp", NO_CONDITIONS, settings, [None] * 2, [None] * 2)
        in_one_place = TeamSituation([rest_state(robot)] * 2, None, NO_CONDITIONS)
        with warnings.catch_warnings(action="ignore"):
            pair.step(in_one_place, [Proposal(np.tile(robot.input_high, (2, 1)))])
        pair.explanations()
    set_aside_old_objects()
