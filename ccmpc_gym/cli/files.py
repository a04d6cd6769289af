"""The files that the commands write."""

from argparse import Namespace
from collections.abc import Iterable
from pathlib import Path

from ccmpc_gym.cli.cases import settings_of
from ccmpc_gym.cli.options import given_options
from ccmpc_gym.cli.terminal import note
from ccmpc_gym.evaluation import output


def check_outputs(options: Namespace, names: Iterable[str]) -> None:
    """Refuse an output file that cannot be written, or that another option names too.

    Args:
        options: the parsed command line.
        names: the options that name output files.
    """
    inputs = list(given_options(options, ("tracks", "normalization", "source")).values())
    inputs += options.policy or []
    taken = {Path(path).expanduser().resolve() for path in inputs}
    for name, path in given_options(options, names).items():
        output.check_writable(path)
        if path.resolve() in taken:
            raise ValueError(f"--{name} {path} is also given to another option")
        taken.add(path.resolve())


def write_files(rows: list[output.Row], options: Namespace, complete: bool, version: str) -> None:
    """Write the files that `--json`, `--csv` and `--plot` ask for.

    Args:
        rows: the rows of the report.
        options: the parsed command line.
        complete: whether every episode was played. Only a complete run replaces a file.
        version: the release that played the episodes.
    """
    settings = {"episodes": options.episodes, "seed": options.seed, **settings_of(options)}
    for kind, requested in given_options(options, ("json", "csv", "plot")).items():
        path = requested if complete else _unused_path(requested)
        with output.replacing(path) as draft:
            if kind == "json":
                text = output.as_json(rows, settings, complete, version)
                draft.write_text(text, encoding="utf-8")
            elif kind == "csv":
                draft.write_text(output.as_csv(rows), encoding="utf-8", newline="")
            else:
                _plot(rows, draft)
        if path != requested:
            note(f"{requested} is unchanged; the finished episodes are in {path}")


def _unused_path(requested: Path) -> Path:
    """Return the first that does not exist of r.json, r.partial.json, r.partial2.json and so on."""
    path = requested
    attempt = 0
    while path.exists():
        attempt += 1
        mark = ".partial" if attempt == 1 else f".partial{attempt}"
        path = requested.with_suffix(mark + requested.suffix)
    return path


def _plot(rows: list[output.Row], path: Path) -> None:
    from ccmpc_gym.evaluation import plots  # late, as Matplotlib is slow to import

    if output.is_estimate(rows[0]):
        plots.plot_levels(rows, path)
    else:
        plots.plot_collision_rates(rows, path)
