from dataclasses import replace
from statistics import NormalDist

import numpy as np
import pytest
from helpers import problem_of
from scipy.optimize import approx_fprime
from scipy.stats import ncx2, special_ortho_group

from ccmpc_gym import Forecast, PredictiveFilter, double_integrator
from ccmpc_gym.constraints.chance import loops, maths
from ccmpc_gym.envs.geometry import ellipsoid_gap
from ccmpc_gym.planning.model import Model
from ccmpc_gym.planning.problem import tried
from ccmpc_gym.planning.settings import Settings
from ccmpc_gym.planning.violations import violations


def test_the_moments_match_sampling():
    generator = np.random.default_rng(0)
    for _ in range(5):
        roots = generator.normal(size=(3, 3, 3))
        shape, noise = (roots @ roots.swapaxes(1, 2))[1:] * [[[1]], [[0.05]]]
        offsets = generator.normal(size=(2, 3))
        moved = offsets[1] - generator.multivariate_normal(np.zeros(3), noise, 400_000)
        before = (np.sqrt(offsets[0] @ shape @ offsets[0]) + 0.2) ** 2 - 1
        samples = ((moved @ shape) * moved).sum(1) - 1 - 0.7 * before
        mean, variance = maths.condition_moments(offsets, shape, noise, 0.3, growth=0.2)
        assert mean == pytest.approx(samples.mean(), abs=0.01 * samples.std())
        assert variance == pytest.approx(samples.var(), rel=0.02)


@pytest.mark.parametrize(
    ("asked", "least", "most"), [(0.99, 0.99, 1), (0.97, 0.97, 1), (0.9, 0.9, 1), (0.6, 0.52, 0.6)]
)
def test_the_probability_against_the_exact_noncentral_chi_square(asked, least, most):
    shape = np.eye(3) / 0.8**2
    for noise_var in (0.01, 0.1, 0.6, 2, 6):
        for distance in (0.85, 1.2, 2, 4):
            variance, offset = 0.01 * noise_var, np.array([distance, 0, 0])
            moments = maths.condition_moments((offset, offset), shape, variance * np.eye(3), 1)
            zeta = maths.chance_margin(*moments, NormalDist().inv_cdf(asked), 0)  # just binding
            exact = ncx2.sf((1 + zeta) * 0.8**2 / variance, 3, distance**2 / variance)
            assert least <= exact <= most


def test_the_grown_ellipsoid_keeps_the_whole_robot_clear():
    axes = np.array([2.0, 0.2])
    shape = np.diag(maths.enclosing_axes(axes[None, None], np.array([[0.5]]))[0, 0, 0] ** -2)
    for angle in np.linspace(0, np.pi, 50):
        direction = np.array([np.cos(angle), np.sin(angle)])
        assert ellipsoid_gap(direction / np.sqrt(direction @ shape @ direction), axes) >= 0.5 - 1e-6


def test_an_obstacle_grows_along_its_uncertain_direction_alone():
    diagonal = np.array([1, 1]) / np.sqrt(2)
    covariances = np.array([0, 0.01, 0.25])[None, :, None, None] * np.outer(diagonal, diagonal)
    shape = np.linalg.matrix_power(np.eye(2) + 2 * maths.spread_growth(covariances)[0, 2], -2)
    across = diagonal * [1, -1]
    radii = [(direction @ shape @ direction) ** -0.5 for direction in (diagonal, across)]
    assert radii == pytest.approx([1 + 2 * (0.5 - 0.1), 1], abs=1e-6)


def random_problem(seed, dim):
    generator = np.random.default_rng(seed)
    settings = Settings(horizon=5, gamma=generator.uniform(), inflation=1.5)
    roots = 0.05 * generator.normal(size=(2, 6, dim, dim))
    forecast = Forecast(
        generator.normal(0, 2, (2, 1, dim)) + generator.normal(0, 0.05, (2, 6, dim)),
        np.cumsum(roots @ roots.swapaxes(2, 3), axis=1),
        radii=generator.uniform(0.3, 1, (2, dim)),
        rotations=special_ortho_group.rvs(dim, 2, generator),
    )
    model = Model(double_integrator(dim, 0.1, (-4, 4), radius=0.1), settings)
    problem = problem_of(model, generator.normal(size=(1, 2 * dim)), forecast)
    return problem, forecast, generator.uniform(-4, 4, (1, 5, dim))


@pytest.mark.slow
@pytest.mark.parametrize("dim", [2, 3])
def test_the_compiled_verdict_is_the_readable_one(dim, readable_margins):
    verdicts = []
    for seed in range(200):
        problem, forecast, inputs = random_problem(seed, dim)
        plans, (safe,) = tried(problem, inputs)
        margins = readable_margins(plans.states[0, :, :dim], forecast, problem.model.settings, 0.1)
        (obstacles,), horizon = problem.constraints, problem.model.horizon
        clear = tried(
            problem._replace(constraints=[replace(obstacles, first_stage=horizon)]), inputs
        )
        assert safe == ((margins >= 0).all() and clear.found[0])
        assert (violations(problem, plans)[0] > 0)[
            (margins < 0).any(axis=0)
        ].all() or not clear.found
        verdicts.append(safe)
    assert 10 < sum(verdicts) < 190


@pytest.mark.parametrize("seed", range(6))
def test_the_compiled_rows_match_finite_differences_of_the_readable_maths(seed, readable_margins):
    problem, forecast, inputs = random_problem(seed, 3)
    (constraint,), (plans, _) = problem.constraints, tried(problem, inputs)
    shapes = constraint.ellipsoids.shapes[0, 0, :, 1:]

    backoff = loops.BACKOFF * (1 + loops._LATE_BACKOFF * np.arange(5) / 5)

    def room(knots):
        positions = knots.reshape(11, 3)[::2]
        offsets = (positions - forecast.means)[:, 1:]
        squared = np.einsum("msi,msij,msj->ms", offsets, shapes, offsets)
        needed = squared - readable_margins(positions, forecast, problem.model.settings, 0.1)
        radius = np.sqrt(3 / np.einsum("msii->ms", shapes))
        return (radius * (squared**0.5 - needed**0.5 - backoff)).ravel()

    motion, dense = problem.model.layout.body.sweep(plans.motion), np.zeros((10, 33))
    count, at, slopes, bounds, _ = (
        part[0] for part in constraint.linearise(problem.robots, motion)
    )
    conditions, knots = np.flatnonzero(at[:count, 0] != at[:count, 3]), motion.knots.ravel()
    np.put_along_axis(dense, at[conditions].astype(int), slopes[conditions], axis=1)
    np.testing.assert_allclose(dense, approx_fprime(knots, room, 1e-7), atol=1e-5)
    np.testing.assert_allclose(dense @ knots - bounds[conditions], room(knots), atol=1e-9)


def test_a_small_and_uncertain_thing_far_away_leaves_a_robot_in_peace():
    """It doubles in size from one stage to the next, which no distance used to make up for."""
    spread = (0.02 + 0.1 * np.arange(-1, 15).clip(0))[None, :, None, None] ** 2 * np.eye(2)
    gnat = Forecast(np.tile([6.0, 0], (1, 16, 1)), spread, radii=0.1)
    safety = PredictiveFilter(double_integrator(2, 0.1, (-4, 4)), solver="daqp")
    result = safety.step(np.zeros(4), gnat, [0, 0])
    assert result.status == "passed"
    assert not result.plan.any()
