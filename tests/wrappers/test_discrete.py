import itertools

import gymnasium as gym
import numpy as np
import pytest
from aisle import AHEAD, MOVES, STAY, Aisle, Buttons, Detected, Levers
from gymnasium.utils.env_checker import check_env, data_equivalence
from scipy.spatial import Delaunay

from ccmpc_gym import (
    Forecast,
    InterventionPenalty,
    PredictiveFilter,
    SafetyFilter,
    VectorSafetyFilter,
    Walls,
    double_integrator,
    evaluate,
    single_integrator,
    unicycle,
)
from ccmpc_gym.policies.named import ChasePolicy
from ccmpc_gym.robots.table import box_inside
from ccmpc_gym.wrappers.spaces import _product_within

PUSHES = np.array(list(itertools.product((-1, 0, 1), repeat=3)), float)
CROSS = np.array([(1, 0), (-1, 0), (0, 1), (0, -1), (0, 0)], float)


def safe(env, **keywords):
    return SafetyFilter(env, solver="daqp", **keywords)


@pytest.mark.filterwarnings("ignore:.*different from the unwrapped")
@pytest.mark.parametrize("preset", ["robust", "smooth"])
@pytest.mark.parametrize(("name", "action"), [("Buttons-v0", AHEAD), ("Levers-v0", [2, 1])])
def test_an_unsafe_action_is_replaced_by_one_that_gets_past(name, action, preset):
    check_env(safe(gym.make(name), preset=preset), skip_render_check=True)
    report = evaluate(lambda _: action, lambda: safe(gym.make(name), preset=preset), 3)
    assert (report.success_rate, report.relaxed_rate, report.model_error) == (1, 0, 0)


class Posts(gym.Env):
    observation_space = gym.spaces.Box(-1, 1, ())

    def __init__(self, dynamics, actions):
        self.dynamics, self.actions = dynamics, np.array(actions, float)
        self.action_space = gym.spaces.Discrete(len(actions))
        self.constraints = Walls.from_polygon([(-1, -2), (5, -2), (5, 2), (-1, 2)])

    def sense(self, horizon):
        return self.state, Forecast(np.tile([1.7, 0.05], (1, horizon + 1, 1)), radii=0.4)

    def reset(self, seed=None, options=None):
        self.state = np.zeros(self.dynamics.state_dim)
        return 0, {}

    def step(self, action):
        self.state = self.dynamics.step(self.state, self.actions[action])
        x, y = self.state[:2]
        gap = min(np.hypot(x - 1.7, y - 0.05) - 0.4, x + 1, 5 - x, 2 - abs(y)) - 0.2
        return 0, 0.0, False, False, {"gap": gap}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("robot", "rows"),
    [
        (single_integrator(2, 0.1, (-1, 1), radius=0.2), CROSS[:4]),
        (single_integrator(2, 0.1, (-1, 1), radius=0.2), [(1, 0), (1, 1), (1, -1), (0, 0)]),
        (double_integrator(2, 0.1, (-2, 2), radius=0.2), 2 * CROSS[:4]),
        (double_integrator(2, 0.1, (-4, 4), radius=0.2), [(4, 0), *(0.5 * CROSS[1:])]),
        (unicycle(0.1, (-2, 2), radius=0.2), [(1, 0), (0, 2), (0, -2)]),
    ],
)
def test_a_robot_with_only_these_rows_keeps_the_promise(robot, rows):
    env = safe(Posts(robot, rows))
    env.reset()
    infos = [env.step(0)[4] for _ in range(90)]
    assert 0 < min(info["gap"] for info in infos) < 0.4
    assert np.mean([info["filter_status"] == "relaxed" for info in infos]) < 0.1


def test_a_gentle_sidestep_is_not_rounded_away():
    env = safe(Posts(single_integrator(2, 0.1, (-1, 1), radius=0.2), CROSS))
    env.reset()
    for _ in range(70):
        env.step(0)
    assert env.unwrapped.state[0] > 3


@pytest.mark.parametrize("seed", range(12))
def test_later_inputs_are_mixes_of_the_rows(seed):
    generator, width = np.random.default_rng(seed), 2 + seed % 2
    rows = generator.uniform(-1 if seed % 3 else 0.1, 1, (8, width))
    robot = double_integrator(width, 0.1, (-1, 1))
    limits = robot.narrowed(box_inside(robot, rows)).limits(2, 0.6)
    corners = itertools.product(*zip(limits.low[0, 1], limits.high[0, 1], strict=True))
    assert (Delaunay(rows).find_simplex(list(corners), tol=1e-4) >= 0).all()
    assert limits.high[0, 0].tolist() == [1] * width


def test_the_box_is_whole_for_a_grid_and_half_for_a_cross():
    robot = double_integrator(2, 0.1, (-1.5, 1.5))
    np.testing.assert_array_equal(box_inside(robot, MOVES), [[-1.5] * 2, [1.5] * 2])
    half = robot.narrowed(box_inside(robot, 1.5 * CROSS))
    np.testing.assert_allclose(half.deceleration, robot.deceleration / 2)


@pytest.mark.filterwarnings("ignore:the model misses")
@pytest.mark.parametrize(
    ("make", "start"),
    [
        (lambda: safe(Buttons()), (1.0, 0.0)),
        (lambda: safe(Buttons(), preset="smooth"), (2.9, 0.0)),  # inside the trolley
        (lambda: safe(Detected(), actions=MOVES), (1.0, 0.0)),  # its sensor draws noise
        (lambda: safe(Buttons(), dynamics=single_integrator(2, 0.08, (-2, 2))), (1.0, 0.0)),
        (lambda: safe(Buttons(), delay=1, watch_model=False), (1.0, 0.0)),
    ],
)
def test_a_mask_says_which_actions_pass_and_changes_nothing(make, start):
    asked, plain, sizes = make(), make(), set()
    for env in (asked, plain):
        env.reset(seed=0, options={"start": start})
    for action in np.random.default_rng(1).choice([AHEAD, AHEAD, AHEAD, 6, 8, STAY], 25):
        mask = asked.action_masks()
        assert np.array_equal(mask, asked.action_masks()) and mask.dtype == bool
        step = asked.step(action)
        assert data_equivalence(step, plain.step(action), exact=True)
        assert mask[step[4]["applied_action"]] and mask[action] != step[4]["intervened"]
        sizes.add(mask.sum())
    assert 0 < min(sizes) < 9
    assert (1 in sizes) or start[0] == 1


def test_with_no_time_to_search_the_mask_still_holds():
    env = safe(Buttons(), time_limit=0.0)
    env.reset(seed=0, options={"start": (1.5, 0.0)})
    for _ in range(15):
        assert not env.step(np.flatnonzero(env.action_masks())[-1])[4]["intervened"]


def test_every_combination_that_a_multi_discrete_mask_allows_is_safe():
    centred = Levers()
    centred.action_space = gym.spaces.MultiDiscrete([3, 3], start=[-1, -1])
    levers, buttons, narrowed = safe(centred), safe(Buttons()), 0
    for env in (levers, buttons):
        env.reset(seed=0)
    for _ in range(20):
        product, rows = np.outer(*levers.action_masks().reshape(2, 3)), buttons.action_masks()
        assert product.any() and rows[product.ravel()].all()
        narrowed += not product.all()
        levers.step([1, 0]), buttons.step(AHEAD)
    assert narrowed
    for allowed in np.random.default_rng(0).random((50, 3, 4, 2)) < 0.3:
        kept = allowed[np.ix_(*_product_within(allowed))] if allowed.any() else np.ones(1)
        assert kept.size and kept.all()


def test_the_environments_own_mask_is_kept():
    own = MOVES[:, 1] <= 0
    env = safe(type("NeverLeft", (Buttons,), {"action_masks": lambda _: own})())
    env.reset(seed=1, options={"start": (0.0, 0.3)})
    for _ in range(25):
        assert not (env.action_masks() & ~own).any()
        *_, info = env.step(AHEAD)
        assert own[info["applied_action"]] and not info["collision"]
    assert info["episode_interventions"]


class Pushes(gym.ActionWrapper):
    def __init__(self, env):
        super().__init__(env)
        self.action_space = gym.spaces.Discrete(27)

    def action(self, action):
        return PUSHES[action]


def test_a_chaser_with_27_pushes_is_safe_over_a_box_or_a_wrapper_of_ones_own():
    def policy(observation):
        return ((PUSHES - ChasePolicy(None)(observation)) ** 2).sum(axis=1).argmin()

    def make(wrapper=gym.Wrapper, rows=4 * PUSHES):
        return safe(wrapper(gym.make("MovingObstacles-v0", max_steps=80)), actions=rows)

    report = evaluate(policy, make, 2)
    assert (report.success_rate, report.model_error) == (1, 0)
    assert report.records == evaluate(policy, lambda: make(Pushes), 2).records
    with pytest.raises(ValueError, match="units of the dynamics"):
        evaluate(policy, lambda: make(Pushes, PUSHES), 1)


def test_the_spec_holds_the_table_and_the_penalty_counts_by_its_rows():
    spec = safe(gym.make("Aisle-v0"), actions=MOVES).spec.to_json()
    env = InterventionPenalty(gym.make(gym.envs.registration.EnvSpec.from_json(spec)), 0.1)
    env.reset(seed=0)
    for _, reward, *_, info in [env.step(AHEAD) for _ in range(20)]:
        change = (MOVES[info["applied_action"]] - MOVES[AHEAD]) / 1.5
        assert reward == pytest.approx(1 - 0.1 * change @ change)
    assert info["episode_interventions"] and not hasattr(safe(Aisle()), "action_masks")


def test_without_gymnasium_the_result_is_a_row_too():
    safety = PredictiveFilter(Aisle().dynamics, solver="daqp", actions=MOVES)
    post = Forecast(np.tile([0.8, 0.1], (1, 16, 1)), radii=0.4)
    result = safety.step([0, 0], post, np.float32(MOVES[AHEAD]))
    assert result.status == "corrected" and result.input.tolist() in MOVES.tolist()
    with pytest.raises(ValueError, match="must be a row"):
        safety.step([0, 0], post, [1, 0])


def test_a_batch_chooses_and_masks_as_single_filters_do():
    batch = VectorSafetyFilter(gym.make_vec("Buttons-v0", 3), solver="daqp")
    singles = gym.make_vec("Buttons-v0", 3, wrappers=[safe])
    ended = np.zeros(3, bool)
    batch.reset(seed=0), singles.reset(seed=0)
    for _ in range(45):
        masks = np.array(singles.call("action_masks"))
        np.testing.assert_array_equal(batch.action_masks(), masks | ended[:, None])
        ours, theirs = (envs.step(np.full(3, AHEAD)) for envs in (batch, singles))
        assert data_equivalence(ours[:4], theirs[:4], exact=True)
        ended = ours[2]


@pytest.mark.parametrize(
    ("keywords", "said"),
    [
        ({"actions": MOVES[:8]}, r"in the shape \(9, 2\)"),
        ({"actions": 2 * MOVES}, "row 0 of actions.* is past the robot's limits"),
        ({"actions": MOVES * np.nan}, "finite"),
        ({"action_scale": 2}, "inputs already"),
    ],
)
def test_a_bad_table_is_refused(keywords, said):
    with pytest.raises(ValueError, match=said):
        safe(Buttons(), **keywords)
    with pytest.raises(ValueError, match="number of actions"):
        safe(Aisle(), actions=np.zeros((1025, 2)))


@pytest.mark.parametrize("action", [9, -1, 0.5, [1, 2], None, "up", np.nan])
def test_a_bad_action_is_refused_and_moves_nothing(action):
    env = safe(Buttons())
    env.reset(seed=0)
    with pytest.raises(ValueError, match="action"):
        env.step(action)
    assert not env.unwrapped.position.any()
