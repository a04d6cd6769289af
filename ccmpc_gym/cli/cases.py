"""From the options that the commands share to the cases that they run."""

import itertools
from argparse import Namespace
from contextlib import closing
from pathlib import Path
from typing import Any

from ccmpc_gym.cli.terminal import note
from ccmpc_gym.evaluation import output
from ccmpc_gym.evaluation.cases import Case
from ccmpc_gym.evaluation.tasks import BUILT_IN, make_task
from ccmpc_gym.planning.settings import Settings, override
from ccmpc_gym.policies.named import default_policy, runs_users_code

_SOLVER = "daqp"
_READER_OPTIONS = ("fps", "time_unit", "columns", "scale")
_CROSSING_OPTIONS = ("radius", "speed")


def given(options: Namespace, names: tuple[str, ...]) -> dict[str, Any]:
    return {name: vars(options)[name] for name in names if vars(options).get(name) is not None}


def is_users(task: Any) -> bool:
    """Whether building it runs code from outside the package."""
    return task not in (None, "orbits", "crowd", "arm")


def _environments(options: Namespace) -> list[dict[str, Any]]:
    keywords = dict(options.env)
    for name in ("noise_var", *(() if is_users(options.task) else ("tracks", *_READER_OPTIONS))):
        if name in keywords:
            raise ValueError(f"give {name} as --{name.replace('_', '-')}, not in --env")
    if options.task == "tracks":
        raise ValueError("for recorded obstacles, give --tracks FILE in place of --task")
    if options.task and options.tracks is not None:
        raise ValueError("--task does not go with --tracks, which is a task of its own")
    if options.noise_var and (options.tracks is not None or options.task == "crowd"):
        other = "--task crowd" if options.task else "--tracks"
        raise ValueError(f"--noise-var does not go with {other}, whose noise is estimated")
    if options.tracks is None:
        for name in given(options, _READER_OPTIONS + _CROSSING_OPTIONS):
            raise ValueError(f"--{name.replace('_', '-')} needs --tracks")
        if options.task not in (None, "orbits") and not options.noise_var:
            return [keywords]
        return [{**keywords, "noise_var": noise} for noise in options.noise_var or [0.1]]
    from ccmpc_gym.tracks.reader import read_tracks

    tracks = read_tracks(options.tracks, **given(options, _READER_OPTIONS))
    return [{**keywords, **given(options, _CROSSING_OPTIONS), "tracks": tracks}]


def cases_of(options: Namespace) -> list[Case]:
    overrides = dict(options.set)
    override(Settings(), overrides)  # refuses a bad setting even if no row uses it
    task, environments = options.task or "orbits", _environments(options)
    task = task if options.tracks is None else "tracks"
    policies = options.policy or [_default_policy(task, environments[0])]
    if options.normalization not in (None, "none") and not any(map(runs_users_code, policies)):
        raise ValueError("--normalization is for a saved model, and no --policy is one")
    rows = itertools.product(policies, environments, options.filter or ["none", "robust"])
    return [
        Case(policy, preset, options.solver or _SOLVER, env, overrides, task, options.normalization)
        for policy, env, preset in rows
    ]


def _default_policy(task: str, keywords: dict[str, Any]) -> str:
    if task in BUILT_IN:
        return "straight" if task in ("crowd", "arm") else "mpc"
    with closing(make_task(task, keywords)) as env:
        return default_policy(env)


def label_of(case: Case) -> dict[str, Any]:
    noise_var = case.env_keywords.get("noise_var")
    return {"policy": case.policy, "filter": case.preset, "noise_var": noise_var}


def say_how_tracks_were_read(case: Case) -> None:
    if case.task == "tracks":
        from ccmpc_gym.envs.recorded.crossing import USUAL_SPEED
        from ccmpc_gym.tracks.doubts import doubts_about

        tracks = case.env_keywords["tracks"]
        note(tracks.description)
        for doubt in doubts_about(tracks, case.env_keywords.get("speed", USUAL_SPEED)):
            note(f"Warning: {doubt}")


def check_outputs(options: Namespace, names: tuple[str, ...]) -> None:
    inputs = given(options, ("tracks", "normalization", "source")).values()
    taken = {Path(path).expanduser().resolve() for path in (*inputs, *(options.policy or ()))}
    for name, path in given(options, names).items():
        output.check_writable(path)
        if path.resolve() in taken:
            raise ValueError(f"--{name} {path} is also given to another option")
        taken.add(path.resolve())


def settings_of(options: Namespace) -> dict[str, Any]:
    """What fixes a row's episodes, besides its policy, filter and noise."""
    settings = {
        "solver": options.solver or _SOLVER,
        "stochastic": options.stochastic,
        "env": dict(options.env),
        "set": dict(options.set),
    }
    if options.task not in (None, "orbits"):  # older journals do not name the default
        settings["task"] = options.task
    if options.tracks is not None:
        settings |= {"tracks": str(options.tracks)}
        settings |= given(options, _READER_OPTIONS + _CROSSING_OPTIONS)
    return settings | given(options, ("normalization",))


def as_options(row: output.Row, settings: dict[str, Any]) -> list[str]:
    """The words that give a row's case again: the reverse of `label_of` and `settings_of`."""
    plain = ("task", "solver", "normalization", "tracks", *_READER_OPTIONS, *_CROSSING_OPTIONS)
    values = {name: row[name] for name in ("policy", "filter", "noise_var")}
    values |= {name: settings.get(name) for name in plain}
    words = [f"--{k.replace('_', '-')}={v}" for k, v in values.items() if v is not None]
    for name in ("env", "set"):
        words += [f"--{name}={key}={value!r}" for key, value in settings.get(name, {}).items()]
    return words + ["--stochastic"] * bool(settings.get("stochastic"))
