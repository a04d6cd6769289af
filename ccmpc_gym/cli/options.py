"""The options of each command."""

import argparse
import ast
from pathlib import Path
from typing import Any, NoReturn

from ccmpc_gym import __version__
from ccmpc_gym.filtering.presets import PRESETS
from ccmpc_gym.planning.settings import SOLVERS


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


def _path(text: str) -> Path:
    return Path(text).expanduser()


def _add_case_options(parser: argparse.ArgumentParser) -> None:
    def several(flag: str, text: str, **options: Any) -> None:
        parser.add_argument(flag, nargs="+", action="extend", help=text, **options)

    parser.add_argument(
        "--task",
        choices=["orbits", "crowd"],
        help="MovingObstacles-v0 (default) or CrowdCrossing-v0",
    )
    several(
        "--policy",
        "mpc (default), follow, straight (default in the crowd), random, chase, cc-mpc-cbf, "
        "mpc-cbf, cc-mpc-dc, MODEL.zip or module:object",
    )
    several("--filter", "default: none robust", choices=["none", *PRESETS])
    several("--noise-var", "default: 0.1", type=float, metavar="X")
    pairs = {"type": _keyword, "metavar": "NAME=VALUE", "default": []}
    several("--env", "keywords of the environment, such as dt=0.05", **pairs)
    several("--set", "settings of the filter and one-shot controllers, such as margin=0.2", **pairs)
    parser.add_argument("--solver", choices=SOLVERS, default="daqp", help="default: daqp")
    parser.add_argument("--stochastic", action="store_true", help="sample a saved model's actions")

    add = parser.add_argument_group("recorded obstacles").add_argument
    add("--tracks", type=_path, metavar="FILE", help="cross these tracks, in place of the orbits")
    add("--fps", type=float, metavar="N", help="frames a second, for a frame column")
    add("--time-unit", choices=["s", "ms", "us", "ns"], help="the unit of a time column")
    add("--columns", help="in order, as frame,id,x,y; or by name, as id=ped,x=east,y=north")
    add("--scale", type=float, metavar="X", help="metres for each unit of the file")
    add("--radius", type=float, metavar="M", help="robot and obstacle together (default: 0.5)")
    add("--speed", type=float, metavar="M/S", help="the robot's crossing speed (default: 1)")


def make_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="ccmpc-gym", description="A predictive safety filter for any policy.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)

    text = "measure collision rates: one row for each policy, filter and noise, on the same seeds"
    evaluate = commands.add_parser("evaluate", help=text, description=text)
    _add_case_options(evaluate)
    add = evaluate.add_argument
    add("--episodes", type=int, default=100, metavar="N", help="for each row (default: 100)")
    add("--seed", type=int, default=0, metavar="N", help="fixes all episodes (default: 0)")
    add("--jobs", type=int, default=1, metavar="N", help="processes; -1 for all cores (default: 1)")
    add("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler")
    add("--resume", type=_path, metavar="FILE", help="keep finished episodes here, and reuse them")
    add("--json", type=_path, metavar="FILE", help="write the rows, with every episode")
    add("--csv", type=_path, metavar="FILE", help="write the rows")
    add("--plot", type=_path, metavar="FILE", help="draw the rates, as .png, .svg or .pdf")

    text = "print a stored report or journal of any release; nothing is run"
    report = commands.add_parser("report", help=text, description=text)
    report.add_argument("file", type=_path, metavar="FILE", help="from --json, --csv or --resume")

    text = "draw one episode; several policies or filters go side by side"
    render = commands.add_parser("render", help=text, description=text)
    _add_case_options(render)
    add = render.add_argument
    add(
        "--seed", type=int, default=0, metavar="N", help="an episode's seed, as evaluate reports it"
    )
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
    return parser
