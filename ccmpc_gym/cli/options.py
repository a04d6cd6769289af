"""The options of each command."""

import argparse
import ast
import re
from pathlib import Path
from typing import Any, NoReturn

from ccmpc_gym.filtering.presets import PRESETS
from ccmpc_gym.planning.settings import SOLVERS
from ccmpc_gym.version import __version__


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(message)


def _keyword(text: str) -> tuple[str, Any]:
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


def _add_case_options(parser: argparse.ArgumentParser) -> None:
    def several(flag: str, text: str, **options: Any) -> None:
        parser.add_argument(flag, nargs="+", action="extend", help=text, **options)

    parser.add_argument(
        "--task",
        help="orbits (default), crowd, arm, or your own: package:Name-v0 or module:function",
    )
    several(
        "--policy",
        "mpc (default), follow, straight (default in the crowd), random (default in your own "
        "environment), chase, cc-mpc-cbf, mpc-cbf, cc-mpc-dc, MODEL.zip or module:object",
    )
    several("--filter", "default: none robust", choices=["none", *PRESETS])
    several("--noise-var", "default: 0.1 on the orbits", type=float, metavar="X")
    pairs = {"type": _keyword, "metavar": "NAME=VALUE", "default": []}
    several("--env", "keywords of the environment, such as dt=0.05", **pairs)
    several("--set", "settings of the filter and one-shot controllers, such as margin=0.2", **pairs)
    parser.add_argument("--solver", choices=SOLVERS, help="default: daqp")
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


def _add_run_options(parser: argparse.ArgumentParser, episodes: int, plot: str) -> None:
    _add_case_options(parser)
    add = parser.add_argument
    text = f"for each row (default: {episodes})"
    add("--episodes", type=int, default=episodes, metavar="N", help=text)
    add("--seed", type=int, default=0, metavar="N", help="fixes all episodes (default: 0)")
    add("--metric", nargs="+", action="extend", metavar="KEY", help="info keys to sum per episode")
    add("--jobs", type=int, default=1, metavar="N", help="processes; -1 for all cores (default: 1)")
    add("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler")
    add("--resume", type=_path, metavar="FILE", help="keep finished episodes here, and reuse them")
    add("--json", type=_path, metavar="FILE", help="write the rows, with episodes to draw")
    add("--csv", type=_path, metavar="FILE", help="write the rows")
    add("--plot", type=_path, metavar="FILE", help=f"draw {plot}, as .png, .svg or .pdf")


def _add_render_options(parser: argparse.ArgumentParser) -> None:
    _add_case_options(parser)
    add = parser.add_argument
    default = Path("episode.gif")
    add("-o", "--output", type=_path, default=default, metavar="FILE", help=".gif or .png")
    add("--step", type=int, metavar="N", help="the last step to draw (default: the episode's last)")
    add("--every", type=int, default=1, metavar="N", help="steps between a GIF's frames")

    add = parser.add_argument_group("which episode").add_argument
    add("--seed", type=int, metavar="N", help="its own seed, as reported (default: 0)")
    add("--branches", nargs="+", type=_branch, metavar="STEP:SEED", help="as stress reports them")
    add("--lean", nargs="+", type=float, metavar="X", help="of the noise after them, likewise")
    text = "a collision in this JSON report or journal, with the options that it stores"
    add("--from", dest="source", type=_path, metavar="FILE", help=text)
    add("--row", type=int, metavar="N", help="from 1 (default: the first with a collision)")
    add("--failure", type=int, metavar="N", help="which of the row's collisions (default: 1)")


def make_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="ccmpc-gym", description="A predictive safety filter for any policy.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, text: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=text, description=text)

    text = "measure collision rates: one row for each policy, filter and noise, on the same seeds"
    _add_run_options(command("evaluate", text), 100, "the rates")
    text = "estimate collision rates that are too small to count, and find the episodes"
    _add_run_options(command("stress", text), 2000, "the probability of each clearance")
    report = command("report", "print a stored report or journal of any release; nothing is run")
    report.add_argument("file", type=_path, metavar="FILE", help="from --json, --csv or --resume")
    text = "draw one episode; several policies or filters go side by side"
    _add_render_options(command("render", text))
    return parser
