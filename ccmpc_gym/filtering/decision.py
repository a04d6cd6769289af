"""The filter's decision: pass a proposed input, or find the best one that has a safe plan.

It is compiled, and reaches Python only through hooks. Each function leaves its plan as the trial.
"""

from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import compiled, helper, inlined
from ccmpc_gym.filtering.desk import ALL_USUAL, CHOSEN, INTENDED, ORIGIN, PASSED, SHIFTED, Desk, Way
from ccmpc_gym.hooks import call
from ccmpc_gym.planning.bench import (
    TRIAL,
    UNBEATEN,
    Bench,
    copy_into,
    copy_plan,
    judge,
    roll_out,
)
from ccmpc_gym.planning.inputs import first_change
from ccmpc_gym.planning.patience import runs_out
from ccmpc_gym.planning.planner import OPTIMAL, keep
from ccmpc_gym.planning.problem import ANY_SAFE, BEST, FAR_OFF, FOUND, GOOD, NOT_FOUND, ROUGH
from ccmpc_gym.planning.stages import shift
from ccmpc_gym.robots.limits import Limits, bring_inside
from ccmpc_gym.robots.motion import first_move

_SAME_INPUT = 2e-5  # a smaller correction, as a share of half the range, is solver noise
_CHOICE_SECONDS = 0.45  # of passes, after which the side that was chosen is forgotten
_STEADY = 0.03  # of half the range, between two corrections of a robot that leans on something
_HARDER = 2.0  # times the last plan's inputs
_HELD_UP = 0.2  # of the step that is wanted


@compiled
def decide(desk: Desk, only: int) -> None:
    """For the `only` robot, which the problem describes already, or for `ALL_USUAL` in turn."""
    decisions = desk.decisions
    for robot in range(len(decisions.usual)) if only == ALL_USUAL else range(only, only + 1):
        if only == ALL_USUAL:
            if not decisions.usual[robot]:
                continue
            copy_into(desk.state, decisions.states[robot])
            call(desk.turn_to, robot)
        _decide(desk, robot)


@inlined
def _decide(desk: Desk, robot: int) -> None:
    status = _keep_plan(desk, robot) if desk.habits.keeps_plan else _keep_input(desk, robot)
    inputs, knots = desk.bench.plans.inputs[TRIAL], desk.bench.plans.knots[TRIAL]
    decisions, choices, passed = desk.decisions, desk.choices, status == OPTIMAL
    for k in range(inputs.shape[1]):
        decisions.inputs[robot, k] = inputs[0, k]
        passed = passed and inputs[0, k] == decisions.proposed[robot, k]
    decisions.statuses[robot], choices.passed[robot] = PASSED if passed else status, passed
    decisions.moves[robot] = first_move(knots, desk.habits.position)
    copy_into(decisions.following[robot], knots[2])
    keep(desk.memory, robot, inputs, status)
    if choices.seconds_left[robot] > 0:
        shift(choices.inputs[robot], desk.habits.lengths, desk.reserved.rest, choices.inputs[robot])
        choices.seconds_left[robot] -= desk.memory.dt * passed


@helper
def _keep_plan(desk: Desk, robot: int) -> int:
    """Pass the proposal if the intended plan is safe."""
    bench, plans, proposed = desk.bench, desk.bench.plans, desk.decisions.proposed[robot]
    call(desk.intend, robot)
    copy_into(bench.input_targets, plans.inputs[TRIAL])
    if _is_safe_with(desk, proposed):
        return OPTIMAL
    copy_into(plans.inputs[TRIAL], bench.input_targets)
    roll_out(plans.grades, desk.trials)
    copy_plan(plans, TRIAL, INTENDED)
    _aim_at_intended(bench, False)
    shift(desk.memory.inputs[robot], desk.habits.lengths, desk.reserved.rest, plans.inputs[TRIAL])
    roll_out(plans.grades, desk.trials)
    status = _solve(desk, robot, desk.steering, GOOD)
    change = first_change(plans.inputs[CHOSEN], plans.inputs[INTENDED], desk.habits.half_range)
    if status == OPTIMAL and 0 < change < _SAME_INPUT and not _is_safe_with(desk, proposed):
        copy_plan(plans, CHOSEN, TRIAL)
    return status


@inlined
def _keep_input(desk: Desk, robot: int) -> int:
    """Pass the proposal if any safe plan starts with it."""
    plans, habits, proposed = desk.bench.plans, desk.habits, desk.decisions.proposed[robot]
    shift(desk.memory.inputs[robot], habits.lengths, desk.reserved.rest, plans.inputs[TRIAL])
    if _is_safe_with(desk, proposed):
        return OPTIMAL
    copy_plan(plans, TRIAL, SHIFTED)
    passed, outcome = desk.choices.passed[robot], NOT_FOUND
    if habits.guesses:
        call(desk.brake)
        if _is_safe_with(desk, proposed):
            return OPTIMAL
    if habits.shortcuts and passed and _dodges_harder(desk, proposed):
        return OPTIMAL
    # Only the order depends on the last step: a policy that was safe then likely is now.
    if habits.shortcuts or passed:
        copy_plan(plans, SHIFTED, TRIAL)
        _aim_at_proposal(desk.bench)
        outcome = _continue(desk, robot, desk.nearest)
        if outcome == FOUND:
            return OPTIMAL
    if habits.guesses:
        call(desk.intend, robot)
        if roll_out(plans.grades, desk.trials):
            # After a correction, the next one is sought where that search has just been.
            return _steer(desk, robot, outcome == FAR_OFF and not passed)
    return _take_nearest(desk, robot)


@helper
def _dodges_harder(desk: Desk, proposed: Array) -> bool:
    """A policy that puts the last plan's dodge off can often make up for it, with no solve."""
    inputs, rest = desk.bench.plans.inputs, desk.reserved.rest
    for stage in range(inputs.shape[1]):
        for k in range(len(rest)):
            inputs[TRIAL, stage, k] = rest[k] + _HARDER * (inputs[SHIFTED, stage, k] - rest[k])
    return _is_safe_with(desk, proposed)


@inlined
def _steer(desk: Desk, robot: int, plainly_needed: bool) -> int:
    """Stay near the trial, which is the guessed plan."""
    plans, choices = desk.bench.plans, desk.choices
    copy_plan(plans, TRIAL, INTENDED)
    wanted = first_move(plans.knots[INTENDED], desk.habits.position)
    held_up = desk.decisions.moves[robot] < _HELD_UP * wanted
    _aim_at_intended(desk.bench, held_up)
    copy_plan(plans, SHIFTED, TRIAL)
    if choices.seconds_left[robot] > 0:
        copy_into(plans.inputs[TRIAL], choices.inputs[robot])
        roll_out(plans.grades, desk.trials)
    status = _solve(desk, robot, desk.steering, GOOD)
    copy_into(choices.inputs[robot], plans.inputs[CHOSEN])
    choices.seconds_left[robot] = _CHOICE_SECONDS
    if status != OPTIMAL or (not plainly_needed and _passes_after_all(desk, robot)):
        return status
    if not (len(desk.habits.speeds) and _stands_instead(desk, robot, held_up)):
        copy_plan(plans, CHOSEN, TRIAL)
    return status


@helper
def _passes_after_all(desk: Desk, robot: int) -> bool:
    """Only the nearest input, and not the best, tells whether the proposal has a safe plan."""
    plans = desk.bench.plans
    _aim_at_proposal(desk.bench)
    if desk.habits.shortcuts:
        outcome = _continue_with(desk, robot, desk.nearest, SHIFTED)
        if outcome != NOT_FOUND:
            return outcome == FOUND
        copy_plan(plans, CHOSEN, TRIAL)
    _set_limits(desk.bench, desk.reserved)
    if call(desk.nearest.search, robot, ROUGH) != FOUND:
        copy_plan(plans, CHOSEN, TRIAL)
    return _is_as_near_as_proposed(desk, robot)


@helper
def _take_nearest(desk: Desk, robot: int) -> int:
    plans, last, steady = desk.bench.plans, desk.memory.inputs[robot], desk.choices.steady
    copy_plan(plans, SHIFTED, TRIAL)
    _aim_at_proposal(desk.bench)
    if steady[robot] and not desk.choices.passed[robot]:  # so it is near the last one
        copy_into(plans.inputs[TRIAL, 0], last[0])
        roll_out(plans.grades, desk.trials)
    status = _solve(desk, robot, desk.nearest, BEST)
    steady[robot] = first_change(plans.inputs[CHOSEN], last, desk.habits.half_range) < _STEADY
    if not (status == OPTIMAL and _is_as_near_as_proposed(desk, robot)):
        copy_plan(plans, CHOSEN, TRIAL)
    return status


@helper
def _is_as_near_as_proposed(desk: Desk, robot: int) -> bool:
    """Whether the trial, whose input is the nearest, leaves room for the proposal itself."""
    inputs, habits = desk.bench.plans.inputs, desk.habits
    if first_change(inputs[TRIAL], inputs[SHIFTED], habits.half_range) ** 2 > habits.dearest_change:
        return False
    return _continue_with(desk, robot, desk.nearest, SHIFTED) == FOUND


@helper
def _stands_instead(desk: Desk, robot: int, held_up: bool) -> bool:
    """A step back makes the proposal safe again, which undoes it. A turn on the spot stays."""
    plans, rest, backs = desk.bench.plans, desk.reserved.rest, False
    standing = plans.inputs[ORIGIN, 0]
    for k in range(len(rest)):
        first, proposed = plans.inputs[CHOSEN, 0, k], desk.decisions.proposed[robot, k]
        back = desk.habits.speeds[k] and (first - rest[k]) * (proposed - rest[k]) < 0
        standing[k], backs = rest[k] if back else first, backs or back
    for stage in range(plans.inputs.shape[1]):
        copy_into(plans.inputs[TRIAL, stage], rest)
    if not (backs and judge(plans.grades, desk.trials)):
        return False
    copy_plan(plans, CHOSEN, TRIAL)
    _aim_at_intended(desk.bench, held_up)
    return _continue_with(desk, robot, desk.steering, ORIGIN) == FOUND


@helper
def _solve(desk: Desk, robot: int, way: Way, aim: int) -> int:
    """From the trial, and down the ladder if need be. The plan is also `CHOSEN`."""
    bench, plans = desk.bench, desk.bench.plans
    copy_plan(plans, TRIAL, ORIGIN)
    _set_limits(bench, desk.reserved)
    found, status = call(way.search, robot, aim) == FOUND, OPTIMAL
    patience, position = desk.memory.patience[robot], desk.habits.position
    beatable = way.looks_round and not (desk.habits.shortcuts and plans.grades[TRIAL] == UNBEATEN)
    knots, targets = plans.knots[TRIAL], bench.state_targets
    if not found or (beatable and runs_out(patience, knots, targets, position)):
        status = call(way.go_on, robot, found)
    copy_plan(plans, TRIAL, CHOSEN)
    return status


@helper
def _is_safe_with(desk: Desk, first: Array) -> bool:
    """Judge the trial's inputs with `first` in front, all inside the limits."""
    plans = desk.bench.plans
    copy_into(plans.inputs[TRIAL, 0], first)
    bring_inside(plans.inputs[TRIAL], desk.reserved)
    return judge(plans.grades, desk.trials)


@helper
def _continue_with(desk: Desk, robot: int, way: Way, place: int) -> int:
    """Search near the trial for any safe plan that starts as the one at `place` does."""
    if _is_safe_with(desk, desk.bench.plans.inputs[place, 0]):
        return FOUND
    return _continue(desk, robot, way)


@helper
def _continue(desk: Desk, robot: int, way: Way) -> int:
    """Search for any safe plan with the trial's first input."""
    _set_limits(desk.bench, desk.reserved)
    for side in range(2):
        copy_into(desk.bench.limits.box[side, 0], desk.bench.plans.inputs[TRIAL, 0])
    return call(way.search, robot, ANY_SAFE)


@helper
def _set_limits(bench: Bench, limits: Limits) -> None:
    copy_into(bench.limits.box, limits.box)
    copy_into(bench.limits.norms, limits.norms)


@helper
def _aim_at_proposal(bench: Bench) -> None:
    """And at rest after it."""
    bench.state_targets[:] = 0.0
    for stage in range(len(bench.input_targets)):
        target = bench.limits.rest if stage else bench.plans.inputs[SHIFTED, 0]
        copy_into(bench.input_targets[stage], target)


@helper
def _aim_at_intended(bench: Bench, held_up: bool) -> None:
    """Against a target that fades it is always cheaper to turn away later than now, so a robot
    that is `held_up` would never do it. Its inputs aim at what they end on."""
    inputs, knots = bench.plans.inputs[INTENDED], bench.plans.knots[INTENDED]
    for stage in range(len(inputs) + 1):
        copy_into(bench.state_targets[stage], knots[2 * stage])
    for stage in range(len(inputs)):
        copy_into(bench.input_targets[stage], inputs[-1 if held_up else stage])
