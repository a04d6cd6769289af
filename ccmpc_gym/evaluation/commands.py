"""What the command line's `evaluate`, `report` and `render` do."""

import itertools
import json
from argparse import Namespace
from pathlib import Path
from typing import Any

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

from ccmpc_gym import __version__
from ccmpc_gym.control.settings import Settings, override
from ccmpc_gym.evaluation import output
from ccmpc_gym.evaluation.cases import Case
from ccmpc_gym.evaluation.journal import Journal
from ccmpc_gym.evaluation.resume import resume_runs
from ccmpc_gym.evaluation.run import Run
from ccmpc_gym.evaluation.stored import read_stored
from ccmpc_gym.model import checks

_READER_OPTIONS = ("fps", "time_unit", "columns", "scale")
_CROSSING_OPTIONS = ("radius", "speed")
_MAX_PANELS = 6


def _console(stderr: bool = False) -> Console:
    console = Console(stderr=stderr, markup=False, highlight=False, emoji=False)
    if not console.is_terminal:
        console.width = 200
    return console


def _note(text: str) -> None:
    _console(stderr=True).print(text, soft_wrap=True)


def _given(options: Namespace, names: tuple[str, ...]) -> dict[str, Any]:
    return {name: getattr(options, name) for name in names if getattr(options, name) is not None}


def _environments(options: Namespace) -> list[dict[str, Any]]:
    keywords = dict(options.env)
    for name in ("noise_var", "tracks", *_READER_OPTIONS):
        if name in keywords:
            raise ValueError(f"give {name} as --{name.replace('_', '-')}, not in --env")
    if options.tracks is None:
        for name in _given(options, _READER_OPTIONS + _CROSSING_OPTIONS):
            raise ValueError(f"--{name.replace('_', '-')} needs --tracks")
        return [{**keywords, "noise_var": noise} for noise in options.noise_var or [0.1]]
    if options.noise_var:
        raise ValueError("--noise-var does not go with --tracks, whose noise is estimated")
    from ccmpc_gym.model.track_file import read_tracks

    tracks = read_tracks(options.tracks, **_given(options, _READER_OPTIONS))
    return [{**keywords, **_given(options, _CROSSING_OPTIONS), "tracks": tracks}]


def _cases(options: Namespace) -> list[Case]:
    overrides = dict(options.set)
    override(Settings(), overrides)  # refuses a bad setting even if no row uses it
    combinations = itertools.product(
        options.policy or ["mpc"], _environments(options), options.filter or ["none", "robust"]
    )
    return [
        Case(policy, preset, options.solver, env, overrides) for policy, env, preset in combinations
    ]


def _say_how_tracks_were_read(case: Case) -> None:
    if "tracks" in case.env_keywords:
        _note(case.env_keywords["tracks"].description)


def _check_outputs(options: Namespace, names: tuple[str, ...]) -> None:
    inputs = [options.tracks, *(Path(policy) for policy in options.policy or [])]
    taken = {path.resolve() for path in inputs if path is not None}
    for name, path in _given(options, names).items():
        output.check_writable(path)
        if path.resolve() in taken:
            raise ValueError(f"--{name} {path} is also given to another option")
        taken.add(path.resolve())


def _settings(options: Namespace) -> dict[str, Any]:
    """What fixes a row's episodes, besides its policy, filter and noise."""
    settings = {
        "solver": options.solver,
        "stochastic": options.stochastic,
        "env": dict(options.env),
        "set": dict(options.set),
    }
    if options.tracks is not None:
        settings |= {"tracks": str(options.tracks)}
        settings |= _given(options, _READER_OPTIONS + _CROSSING_OPTIONS)
    return settings


def _label(case: Case) -> dict[str, Any]:
    noise_var = case.env_keywords.get("noise_var")
    return {"policy": case.policy, "filter": case.preset, "noise_var": noise_var}


def evaluate(options: Namespace) -> int:
    _check_outputs(options, ("json", "csv", "plot", "resume"))
    if options.plot is not None:
        checks.choice("the ending of --plot", options.plot.suffix.lower(), (".png", ".svg", ".pdf"))
    Run.check_workers(options.jobs, options.scheduler)
    cases = _cases(options)
    runs = [
        Run(
            case.make_actor(not options.stochastic), case.make_env, options.episodes, options.seed,
            name=json.dumps(_label(case) | _settings(options), sort_keys=True),
        )
        for case in cases
    ]  # fmt: skip
    earlier = None if options.resume is None else resume_runs(runs, Journal(options.resume))
    _say_how_tracks_were_read(cases[0])

    console = _console(stderr=True)
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    progress = Progress(*columns, console=console, transient=True, disable=not console.is_terminal)
    bar = progress.add_task("episodes", total=len(runs) * options.episodes)
    try:
        with progress:
            for run in runs:
                if run.complete(options.jobs, options.scheduler, lambda _: progress.advance(bar)):
                    break
    finally:  # whatever ended the run, its finished episodes are reported
        rows = [
            _label(case) | run.report().to_dict()
            for case, run in zip(cases, runs, strict=True)
            if run.finished
        ]
        done = sum(row["episodes"] for row in rows)
        complete = done == len(runs) * options.episodes
        if rows:
            _print(rows, options)
            _write(rows, options, complete, earlier or __version__)
    if not complete:
        _note(f"Interrupted after {done} of {len(runs) * options.episodes} episodes.")
    return 0 if complete else 130


def _print(rows: list[output.Row], options: Namespace) -> None:
    console = _console()
    console.print(output.as_table(rows, recorded=options.tracks is not None))
    for row in rows:
        seeds = [str(episode["seed"]) for episode in row["records"] if episode["collision"]]
        if seeds and row["filter"] == "robust":
            console.print(
                f"{row['policy']} + robust collided; `ccmpc-gym render` takes --seed "
                f"{', '.join(seeds[:3])}"
            )


def _write(rows: list[output.Row], options: Namespace, complete: bool, version: str) -> None:
    settings = {"episodes": options.episodes, "seed": options.seed, **_settings(options)}
    for kind, wanted in _given(options, ("json", "csv", "plot")).items():
        path = wanted
        for attempt in itertools.count(1):
            if complete or not path.exists():
                break
            path = wanted.with_suffix(f".partial{attempt if attempt > 1 else ''}{wanted.suffix}")
        with output.replacing(path) as draft:
            if kind == "json":
                draft.write_text(
                    output.as_json(rows, settings, complete, version), encoding="utf-8"
                )
            elif kind == "csv":
                draft.write_text(output.as_csv(rows), encoding="utf-8", newline="")
            else:
                from ccmpc_gym.evaluation.plots import plot_collision_rates

                plot_collision_rates(rows, draft)
        if path != wanted:
            _note(f"{wanted} is unchanged; the finished episodes are in {path}")


def report(options: Namespace) -> int:
    rows, notes = read_stored(options.file)
    console = _console()
    console.print(output.as_table(rows, recorded=all(row["noise_var"] is None for row in rows)))
    for note in notes:
        console.print(output.printable(note), soft_wrap=True)
    return 0


def render(options: Namespace) -> int:
    from ccmpc_gym.evaluation.animation import render_episodes

    _check_outputs(options, ("output",))
    checks.choice("the ending of --output", options.output.suffix.lower(), (".gif", ".png"))
    checks.integer("--seed", options.seed, 0, 2**63)
    checks.integer("--every", options.every, 1, 10**6)
    if options.step is not None:
        checks.integer("--step", options.step, 0, 10**8)
    cases = _cases(options)
    checks.integer("the number of episodes side by side", len(cases), 1, _MAX_PANELS)
    with output.replacing(options.output) as draft:
        episodes = render_episodes(
            cases, options.seed, draft,
            deterministic=not options.stochastic, last_step=options.step, every=options.every,
        )  # fmt: skip
    _say_how_tracks_were_read(cases[0])
    console = _console()
    for case, episode in zip(cases, episodes, strict=True):
        ending = "collision" if episode.collision else "no collision"
        console.print(f"{case.policy} + {case.preset}: {ending}, {episode.steps} steps")
    console.print(f"Wrote {options.output}")
    return 0
