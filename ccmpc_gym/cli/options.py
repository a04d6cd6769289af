"""The options of each command."""

import argparse
import ast
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NoReturn

from ccmpc_gym.filtering.presets import PRESETS
from ccmpc_gym.version import __version__

# An option that takes several values, and may also be repeated.
_SEVERAL: dict[str, Any] = {"nargs": "+", "action": "extend"}


def make_parser() -> argparse.ArgumentParser:
    """Return the parser of the whole command line. It raises `ValueError` for a wrong option."""
    parser = _Parser(prog="ccmpc-gym", description="A predictive safety filter for any policy.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)

    def add_command(name: str, summary: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=summary, description=summary)

    evaluate = add_command(
        "evaluate",
        "measure collision rates: one row for each policy, filter and noise, on the same seeds",
    )
    _add_case_options(evaluate)
    _add_run_options(evaluate, default_episodes=100, plot_shows="the rates")

    stress = add_command(
        "stress", "estimate collision rates that are too small to count, and find the episodes"
    )
    _add_case_options(stress)
    _add_run_options(stress, default_episodes=2000, plot_shows="the probability of each clearance")

    report = add_command(
        "report", "print a stored report or journal of any release; nothing is run"
    )
    report.add_argument("file", type=_path, metavar="FILE", help="from --json, --csv or --resume")

    render = add_command("render", "draw one episode; several policies or filters go side by side")
    _add_case_options(render)
    _add_render_options(render)
    return parser


def given_options(options: argparse.Namespace, names: Iterable[str]) -> dict[str, Any]:
    """Return, by name, those of the options in `names` that have a value other than None."""
    values = vars(options)
    return {name: values[name] for name in names if values.get(name) is not None}


def flag_of(name: str) -> str:
    """Return an option as the user types it: `--noise-var` for the name `noise_var`."""
    return f"--{name.replace('_', '-')}"


class _Parser(argparse.ArgumentParser):
    """Raises where argparse would print its usage and exit, so that an error takes one line."""

    def error(self, message: str) -> NoReturn:
        raise ValueError(message)


def _add_case_options(parser: argparse.ArgumentParser) -> None:
    """Add the options that choose the environments, policies and filters."""
    parser.add_argument(
        "--task",
        help="orbits (default), crowd, arm, or your own: package:Name-v0 or module:function",
    )
    parser.add_argument(
        "--policy",
        **_SEVERAL,
        help="mpc (default), follow, straight (default in the crowd), random (default in your own "
        "environment), chase, cc-mpc-cbf, mpc-cbf, cc-mpc-dc, MODEL.zip or module:object",
    )
    parser.add_argument(
        "--filter", **_SEVERAL, choices=["none", *PRESETS], help="default: none robust"
    )
    parser.add_argument(
        "--noise-var", **_SEVERAL, type=float, metavar="X", help="default: 0.1 on the orbits"
    )
    parser.add_argument(
        "--env",
        **_SEVERAL,
        type=_keyword,
        default=[],
        metavar="NAME=VALUE",
        help="keywords of the environment, such as dt=0.05",
    )
    parser.add_argument(
        "--set",
        **_SEVERAL,
        type=_keyword,
        default=[],
        metavar="NAME=VALUE",
        help="settings of the filter and one-shot controllers, such as margin=0.2",
    )
    parser.add_argument(
        "--solver",
        help="daqp (the default here, and the quickest), clarabel (through CVXPY), ipopt, or "
        "cvxpy:NAME for any solver that CVXPY has installed",
    )
    parser.add_argument("--stochastic", action="store_true", help="sample a saved model's actions")
    parser.add_argument(
        "--normalization",
        metavar="FILE|none",
        help="a model's VecNormalize (default: the one that was saved with it)",
    )

    add = parser.add_argument_group("recorded obstacles").add_argument
    add("--tracks", type=_path, metavar="FILE", help="cross these tracks, in place of the orbits")
    add("--fps", type=float, metavar="N", help="frames a second, for a frame column")
    add("--time-unit", choices=["s", "ms", "us", "ns"], help="the unit of a time column")
    add("--columns", help="in order, as frame,id,x,y; or by name, as id=ped,x=east,y=north")
    add("--scale", type=float, metavar="X", help="metres for each unit of the file")
    add("--radius", type=float, metavar="M", help="robot and obstacle together (default: 0.5)")
    add("--speed", type=float, metavar="M/S", help="the robot's crossing speed (default: 1)")


def _add_run_options(
    parser: argparse.ArgumentParser, default_episodes: int, plot_shows: str
) -> None:
    """Add the options that `evaluate` and `stress` share."""
    add = parser.add_argument
    add(
        "--episodes",
        type=int,
        default=default_episodes,
        metavar="N",
        help=f"for each row (default: {default_episodes})",
    )
    add("--seed", type=int, default=0, metavar="N", help="fixes all episodes (default: 0)")
    add("--metric", **_SEVERAL, metavar="KEY", help="info keys to sum per episode")
    add("--jobs", type=int, default=1, metavar="N", help="processes; -1 for all cores (default: 1)")
    add("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler")
    add("--resume", type=_path, metavar="FILE", help="keep finished episodes here, and reuse them")
    add("--json", type=_path, metavar="FILE", help="write the rows, with episodes to draw")
    add("--csv", type=_path, metavar="FILE", help="write the rows")
    add("--plot", type=_path, metavar="FILE", help=f"draw {plot_shows}, as .png, .svg or .pdf")


def _add_render_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "-o",
        "--output",
        type=_path,
        default=Path("episode.gif"),
        metavar="FILE",
        help=".gif or .png",
    )
    add("--step", type=int, metavar="N", help="the last step to draw (default: the episode's last)")
    add("--every", type=int, default=1, metavar="N", help="steps between a GIF's frames")

    add = parser.add_argument_group("which episode").add_argument
    add("--seed", type=int, metavar="N", help="its own seed, as reported (default: 0)")
    add("--branches", nargs="+", type=_branch, metavar="STEP:SEED", help="as stress reports them")
    add("--lean", nargs="+", type=float, metavar="X", help="of the noise after them, likewise")
    add(
        "--from",
        dest="source",
        type=_path,
        metavar="FILE",
        help="a collision in this JSON report or journal, with the options that it stores",
    )
    add("--row", type=int, metavar="N", help="from 1 (default: the first with a collision)")
    add("--failure", type=int, metavar="N", help="which of the row's collisions (default: 1)")


def _keyword(text: str) -> tuple[str, Any]:
    """Parse NAME=VALUE. A value that is not a Python literal stays a string."""
    name, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"expected NAME=VALUE, got {text!r}")
    try:
        return name.strip(), ast.literal_eval(value.strip())
    except (ValueError, SyntaxError):
        return name.strip(), value


def _branch(text: str) -> tuple[int, int]:
    if not re.fullmatch(r"\d{1,9}:\d{1,20}", text):
        raise argparse.ArgumentTypeError(f"expected STEP:SEED, two whole numbers, got {text!r}")
    step, seed = text.split(":")
    return int(step), int(seed)


def _path(text: str) -> Path:
    return Path(text).expanduser()
