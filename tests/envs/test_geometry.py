import numpy as np
import pytest

from ccmpc_gym.envs.geometry import ellipsoid_gap, swept_gaps


def test_the_gap_to_an_ellipse_matches_its_sampled_outline():
    generator = np.random.default_rng(0)
    angles = np.linspace(0, 2 * np.pi, 100_000)
    circle = np.column_stack([np.cos(angles), np.sin(angles)])
    for case in range(60):
        axes = generator.uniform(0.2, 2, 2)
        point = generator.normal(size=2) * [case % 3 > 0, case % 5 > 0]  # on the axes too
        nearest = np.linalg.norm(circle * axes - point, axis=1).min()
        sign = np.sign(((point / axes) ** 2).sum() - 1)
        assert ellipsoid_gap(point, axes) == pytest.approx(sign * nearest, abs=1e-5)


@pytest.mark.parametrize("axes", [(0.8, 0.8, 0.8), (0.3, 0.6, 1.1)])
def test_the_swept_gap_matches_dense_sampling(axes):
    generator, axes, dt = np.random.default_rng(1), np.array(axes), 0.3
    times = np.linspace(0, dt, 1001)[:, None]
    for _ in range(40):
        position, before, after = generator.normal(size=(3, 3))
        velocity, acceleration = generator.normal(size=(2, 3)) * [[5], [20]]
        path = position + velocity * times + acceleration * times**2 / 2
        offsets = path - before - (after - before) * times / dt
        sampled = min(ellipsoid_gap(offset, axes) for offset in offsets)
        start, end = np.append(position, velocity), np.append(path[-1], np.zeros(3))
        (gap,) = swept_gaps(
            start[None], end[None], dt, before[None, None], after[None, None], axes[None]
        )[0]
        assert sampled - 2e-3 <= gap <= sampled + 1e-6
