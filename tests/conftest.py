import os
import signal
import subprocess
import sys
import time
from pathlib import Path

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MPLBACKEND="Agg")

import numpy as np
import pytest

from ccmpc_gym.cli import main
from ccmpc_gym.constraints.chance import maths

ROOT = Path(__file__).parents[1]


@pytest.fixture
def root():
    return ROOT


@pytest.fixture
def python(tmp_path):
    """Run Python in a new process, which must succeed; returns its output."""

    def run(*arguments, **options):
        command = [sys.executable, *map(str, arguments)]
        done = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path, **options)
        assert done.returncode == 0, done.stderr
        return done.stdout

    return run


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Run the command line in a fresh folder; returns the exit code, stdout and stderr."""
    monkeypatch.chdir(tmp_path)

    def run(line, *more):
        capsys.readouterr()
        code = main([*line.split(), *map(str, more)])
        return code, *capsys.readouterr()

    return run


@pytest.fixture
def interrupted(tmp_path):
    """What a command prints if Ctrl-C is pressed once its journal `j` has a few episodes."""

    def run(line):
        journal = tmp_path / "j"
        with subprocess.Popen(
            [sys.executable, "-m", "ccmpc_gym", *line.split(), "--resume", journal],
            cwd=tmp_path, text=True, start_new_session=True,
            stdout=subprocess.PIPE, stderr=subprocess.PIPE,
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        ) as process:  # fmt: skip
            while process.poll() is None and not (
                journal.exists() and journal.read_text().count("\n") > 2
            ):
                time.sleep(0.1)
            os.killpg(process.pid, signal.SIGINT)  # a terminal signals the workers too
            table, notes = process.communicate(timeout=120)
        assert process.returncode == 130
        assert "Traceback" not in notes
        return table

    return run


@pytest.fixture
def refused(cli):
    """The one-line error that a command gives."""

    def run(line, *more):
        code, out, error = cli(line, *more)
        assert code != 0
        assert out == ""
        assert error.startswith("ccmpc-gym: error:")
        assert error.count("\n") == 1
        return error

    return run


@pytest.fixture
def readable_margins():
    """Each obstacle's and stage's margin, by the readable statement of the maths."""

    def margins(positions, forecast, settings, radius=0.0, growing_steps=None):
        steps = np.arange(forecast.means.shape[1]).clip(max=growing_steps)
        growth = settings.inflation * maths.spread_growth(forecast.covariances[:, steps])
        radii = np.array([[radius + settings.margins.obstacles]])
        ((axes,),) = maths.enclosing_axes(forecast.semi_axes[None], radii)
        bodies = (forecast.rotations * axes[:, None]) @ forecast.rotations.swapaxes(1, 2)
        shapes = np.linalg.matrix_power(bodies[:, None] + growth, -2)
        sizes = np.linalg.trace(shapes) ** -0.5
        result = np.empty((len(shapes), settings.horizon))
        for obstacle, stage in np.ndindex(result.shape):
            pair = slice(stage, stage + 2)
            moments = maths.condition_moments(
                positions[pair] - forecast.means[obstacle, pair],
                shapes[obstacle, stage + 1],
                forecast.covariances[obstacle, 1],
                settings.gamma,
                growth=1 - sizes[obstacle, stage] / sizes[obstacle, stage + 1],
            )
            result[obstacle, stage] = maths.chance_margin(
                *moments, settings.quantile, settings.zeta
            )
        return result

    return margins


@pytest.fixture(scope="session")
def walkers(tmp_path_factory):
    """A file of people who stream along a corridor, as frame, id, x, y at 10 frames a second."""
    generator = np.random.default_rng(0)
    lines = ["frame,id,x,y"]
    for person in range(60):
        side, lane = generator.choice([-1, 1]), generator.uniform(-2, 2)
        for frame in range(0, 121, 4):
            x, y = side * (0.1 * frame - 6), lane + 0.2 * np.sin(frame / 20 + person)
            lines.append(f"{15 * person + frame},{person},{x:.3f},{y:.3f}")
    path = tmp_path_factory.mktemp("tracks") / "walkers.csv"
    path.write_text("\n".join(lines) + "\n")
    return path
