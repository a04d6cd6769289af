"""Turns the options that the commands share into the cases that they run, and back."""

import itertools
from argparse import Namespace
from contextlib import closing
from typing import Any

from ccmpc_gym.cli.options import flag_of, given_options
from ccmpc_gym.cli.terminal import note
from ccmpc_gym.evaluation.cases import Case
from ccmpc_gym.evaluation.output import Row
from ccmpc_gym.evaluation.tasks import BUILT_IN, make_task
from ccmpc_gym.planning.settings import Settings, override
from ccmpc_gym.planning.solvers import make_solver
from ccmpc_gym.policies.named import default_policy, runs_users_code

_DEFAULT_SOLVER = "daqp"
_DEFAULT_FILTERS = ("none", "robust")
_DEFAULT_NOISE_VAR = 0.1  # on the orbits

_READER_OPTIONS = ("fps", "time_unit", "columns", "scale")  # how to read the file of --tracks
_CROSSING_OPTIONS = ("radius", "speed")  # the robot that crosses those tracks
_TRACK_OPTIONS = _READER_OPTIONS + _CROSSING_OPTIONS


def cases_of(options: Namespace) -> list[Case]:
    """Return a case for each combination of policy, noise and filter, in the table's order."""
    overrides = dict(options.set)
    override(Settings(), overrides)  # refuses a bad setting even if no case uses it
    if options.solver is not None:
        make_solver(options.solver)  # likewise
    _check_env_keywords(options)
    _check_task_options(options)
    task = "tracks" if options.tracks is not None else (options.task or "orbits")
    environments = _environments(options, task)
    policies = options.policy or [_default_policy(task, environments[0])]
    if options.normalization not in (None, "none") and not any(map(runs_users_code, policies)):
        raise ValueError("--normalization is for a saved model, and no --policy is one")
    presets = options.filter or _DEFAULT_FILTERS
    return [
        Case(
            policy=policy,
            preset=preset,
            solver=options.solver or _DEFAULT_SOLVER,
            env_keywords=env_keywords,
            overrides=overrides,
            task=task,
            normalization=options.normalization,
        )
        for policy, env_keywords, preset in itertools.product(policies, environments, presets)
    ]


def is_users_task(task: Any) -> bool:
    """Return whether this value of `--task` runs code from outside the package."""
    return task not in (None, "orbits", "crowd", "arm")


def label_of(case: Case) -> dict[str, Any]:
    """Return the entries that name a case's row in a report: its policy, filter and noise."""
    noise_var = case.env_keywords.get("noise_var")
    return {"policy": case.policy, "filter": case.preset, "noise_var": noise_var}


def settings_of(options: Namespace) -> dict[str, Any]:
    """Return the options that fix a row's episodes, besides those in its label."""
    settings = {
        "solver": options.solver or _DEFAULT_SOLVER,
        "stochastic": options.stochastic,
        "env": dict(options.env),
        "set": dict(options.set),
    }
    if options.task not in (None, "orbits"):  # older journals do not name the default
        settings["task"] = options.task
    if options.tracks is not None:
        settings["tracks"] = str(options.tracks)
        settings |= given_options(options, _TRACK_OPTIONS)
    return settings | given_options(options, ["normalization"])


def as_arguments(row: Row, settings: dict[str, Any]) -> list[str]:
    """Return the command-line words that give a row's case again.

    This is the reverse of `label_of`, whose entries are in `row`, and of `settings_of`.
    """
    values = {name: row[name] for name in ("policy", "filter", "noise_var")}
    for name in ("task", "solver", "normalization", "tracks", *_TRACK_OPTIONS):
        values[name] = settings.get(name)
    words = [f"{flag_of(name)}={value}" for name, value in values.items() if value is not None]
    for name in ("env", "set"):
        words += [f"--{name}={key}={value!r}" for key, value in settings.get(name, {}).items()]
    if settings.get("stochastic"):
        words.append("--stochastic")
    return words


def note_how_tracks_were_read(case: Case) -> None:
    """For a case on recorded tracks, print how their file was read, and any doubts about that."""
    if case.task != "tracks":
        return
    from ccmpc_gym.envs.recorded.crossing import USUAL_SPEED
    from ccmpc_gym.tracks.doubts import doubts_about

    tracks = case.env_keywords["tracks"]
    note(tracks.description)
    for doubt in doubts_about(tracks, case.env_keywords.get("speed", USUAL_SPEED)):
        note(f"Warning: {doubt}")


def _check_env_keywords(options: Namespace) -> None:
    """Refuse a keyword in `--env` that has an option of its own."""
    reserved = ["noise_var"]
    if not is_users_task(options.task):
        reserved += ["tracks", *_READER_OPTIONS]
    keywords = dict(options.env)
    for name in reserved:
        if name in keywords:
            raise ValueError(f"give {name} as {flag_of(name)}, not in --env")


def _check_task_options(options: Namespace) -> None:
    """Refuse options that do not go with the chosen task."""
    has_tracks = options.tracks is not None
    if options.task == "tracks":
        raise ValueError("for recorded obstacles, give --tracks FILE in place of --task")
    if options.task and has_tracks:
        raise ValueError("--task does not go with --tracks, which is a task of its own")
    if options.noise_var and (has_tracks or options.task == "crowd"):
        other = "--tracks" if has_tracks else "--task crowd"
        raise ValueError(f"--noise-var does not go with {other}, whose noise is estimated")
    if not has_tracks:
        for name in given_options(options, _TRACK_OPTIONS):
            raise ValueError(f"{flag_of(name)} needs --tracks")


def _environments(options: Namespace, task: str) -> list[dict[str, Any]]:
    """Return the keywords of each environment to compare: one for each `--noise-var`."""
    keywords = dict(options.env)
    if task == "tracks":
        from ccmpc_gym.tracks.reader import read_tracks

        tracks = read_tracks(options.tracks, **given_options(options, _READER_OPTIONS))
        return [{**keywords, **given_options(options, _CROSSING_OPTIONS), "tracks": tracks}]
    if options.noise_var:
        return [{**keywords, "noise_var": noise_var} for noise_var in options.noise_var]
    if options.task in (None, "orbits"):
        return [{**keywords, "noise_var": _DEFAULT_NOISE_VAR}]
    return [keywords]


def _default_policy(task: str, env_keywords: dict[str, Any]) -> str:
    if task in BUILT_IN:
        return "straight" if task in ("crowd", "arm") else "mpc"
    with closing(make_task(task, env_keywords)) as env:
        return default_policy(env)
