"""From the options that the commands share to the cases that they run."""

import itertools
from argparse import Namespace
from pathlib import Path
from typing import Any

from ccmpc_gym.cli.terminal import note
from ccmpc_gym.evaluation import output
from ccmpc_gym.evaluation.cases import Case
from ccmpc_gym.planning.settings import Settings, override

_READER_OPTIONS = ("fps", "time_unit", "columns", "scale")
_CROSSING_OPTIONS = ("radius", "speed")


def given(options: Namespace, names: tuple[str, ...]) -> dict[str, Any]:
    return {name: getattr(options, name) for name in names if getattr(options, name) is not None}


def _environments(options: Namespace) -> list[dict[str, Any]]:
    keywords = dict(options.env)
    for name in ("noise_var", "tracks", *_READER_OPTIONS):
        if name in keywords:
            raise ValueError(f"give {name} as --{name.replace('_', '-')}, not in --env")
    if options.task and options.tracks is not None:
        raise ValueError("--task does not go with --tracks, which is a task of its own")
    if options.noise_var and (options.tracks is not None or options.task == "crowd"):
        other = "--task crowd" if options.task else "--tracks"
        raise ValueError(f"--noise-var does not go with {other}, whose noise is estimated")
    if options.tracks is None:
        for name in given(options, _READER_OPTIONS + _CROSSING_OPTIONS):
            raise ValueError(f"--{name.replace('_', '-')} needs --tracks")
        if options.task == "crowd":
            return [keywords]
        return [{**keywords, "noise_var": noise} for noise in options.noise_var or [0.1]]
    from ccmpc_gym.tracks.reader import read_tracks

    tracks = read_tracks(options.tracks, **given(options, _READER_OPTIONS))
    return [{**keywords, **given(options, _CROSSING_OPTIONS), "tracks": tracks}]


def cases_of(options: Namespace) -> list[Case]:
    overrides = dict(options.set)
    override(Settings(), overrides)  # refuses a bad setting even if no row uses it
    crowd = options.task == "crowd"
    policies = options.policy or ["straight" if crowd else "mpc"]
    rows = itertools.product(policies, _environments(options), options.filter or ["none", "robust"])
    return [
        Case(policy, preset, options.solver, env, overrides, crowd) for policy, env, preset in rows
    ]


def say_how_tracks_were_read(case: Case) -> None:
    if "tracks" in case.env_keywords:
        from ccmpc_gym.envs.recorded.crossing import USUAL_SPEED
        from ccmpc_gym.tracks.doubts import doubts_about

        tracks = case.env_keywords["tracks"]
        note(tracks.description)
        for doubt in doubts_about(tracks, case.env_keywords.get("speed", USUAL_SPEED)):
            note(f"Warning: {doubt}")


def check_outputs(options: Namespace, names: tuple[str, ...]) -> None:
    inputs = [options.tracks, *(Path(policy) for policy in options.policy or [])]
    taken = {path.resolve() for path in inputs if path is not None}
    for name, path in given(options, names).items():
        output.check_writable(path)
        if path.resolve() in taken:
            raise ValueError(f"--{name} {path} is also given to another option")
        taken.add(path.resolve())


def settings_of(options: Namespace) -> dict[str, Any]:
    """What fixes a row's episodes, besides its policy, filter and noise."""
    settings = {
        "solver": options.solver,
        "stochastic": options.stochastic,
        "env": dict(options.env),
        "set": dict(options.set),
    }
    if options.task == "crowd":  # the default stays unnamed, as it is in older journals
        settings["task"] = options.task
    if options.tracks is not None:
        settings |= {"tracks": str(options.tracks)}
        settings |= given(options, _READER_OPTIONS + _CROSSING_OPTIONS)
    return settings
