"""`ccmpc-gym render`, which draws one episode of each case."""

from argparse import Namespace

from ccmpc_gym import checks
from ccmpc_gym.cli import exit_codes
from ccmpc_gym.cli.cases import cases_of, note_how_tracks_were_read
from ccmpc_gym.cli.files import check_outputs
from ccmpc_gym.cli.options import given_options
from ccmpc_gym.cli.stored_episode import with_stored_episode
from ccmpc_gym.cli.terminal import make_console
from ccmpc_gym.evaluation import output
from ccmpc_gym.evaluation.animation import render_episodes
from ccmpc_gym.evaluation.cases import Case
from ccmpc_gym.evaluation.rare.stored import as_lean
from ccmpc_gym.evaluation.report import Episode
from ccmpc_gym.evaluation.run import MAX_SEED

_MAX_PANELS = 6


def main(options: Namespace) -> int:
    """Run the command with its parsed options, and return the exit code."""
    if options.source is not None:
        options = with_stored_episode(options)
    elif given_options(options, ("row", "failure")):
        raise ValueError("--row and --failure need --from")
    check_outputs(options, ["output"])
    checks.choice("the ending of --output", options.output.suffix.lower(), (".gif", ".png"))
    seed = checks.integer("--seed", options.seed or 0, 0, MAX_SEED)
    checks.integer("--every", options.every, 1, 10**6)
    if options.step is not None:
        checks.integer("--step", options.step, 0, 10**8)
    lean = as_lean(options.lean or (), "--lean")
    cases = cases_of(options)
    checks.integer("the number of episodes side by side", len(cases), 1, _MAX_PANELS)

    with output.replacing(options.output) as draft:
        episodes = render_episodes(
            cases,
            seed,
            draft,
            branches=tuple(options.branches or ()),
            lean=lean,
            deterministic=not options.stochastic,
            last_step=options.step,
            every=options.every,
        )
    note_how_tracks_were_read(cases[0])
    _print_outcomes(cases, episodes, options)
    return exit_codes.SUCCESS


def _print_outcomes(cases: list[Case], episodes: list[Episode], options: Namespace) -> None:
    console = make_console()
    for case, episode in zip(cases, episodes, strict=True):
        ending = "collision" if episode.collision else "no collision"
        console.print(f"{case.policy} + {case.preset}: {ending}, {episode.steps} steps")
    if options.source is not None and not any(episode.collision for episode in episodes):
        console.print("The stored episode collided; another release or other options change it.")
    console.print(f"Wrote {options.output}")
