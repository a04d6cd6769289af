"""`render --from FILE`: the options that play one of a stored row's collisions again."""

import shlex
from argparse import Namespace
from typing import Any

from ccmpc_gym import checks
from ccmpc_gym.cli.cases import as_arguments, is_users_task
from ccmpc_gym.cli.options import given_options, make_parser
from ccmpc_gym.cli.terminal import printable
from ccmpc_gym.evaluation.output import Row
from ccmpc_gym.evaluation.rare.stored import collisions_in
from ccmpc_gym.evaluation.rare.trial import EpisodeSpec
from ccmpc_gym.evaluation.stored import read_stored
from ccmpc_gym.policies.named import runs_users_code


def with_stored_episode(options: Namespace) -> Namespace:
    """Return the options of `render`, completed from the file that `--from` names.

    An option on the command line overrides the stored one.
    """
    for name in given_options(options, ("seed", "branches", "lean")):
        raise ValueError(f"--{name} does not go with --from, which gives the episode")
    path = options.source
    report = read_stored(path)
    row_index, collision = _choose_collision(report.rows, options)
    row = report.rows[row_index]
    settings = report.settings[row_index]
    if "solver" not in settings:  # the command line always stores it
        raise ValueError(
            f"{path} was made from Python, so its environment cannot be built here. Play the "
            f"collision there: with `estimate.failures[0].replay(policy, env)`, or a record's seed"
        )
    _refuse_unnamed_code(options, row["policy"], settings.get("task"))
    try:
        stored = make_parser().parse_args(["render", *as_arguments(row, settings)])
    except (AttributeError, ValueError) as error:
        raise ValueError(f"the settings in {path} are damaged: {error}") from None

    merged = vars(stored) | given_options(options, vars(options))
    merged["env"] = stored.env + options.env  # of two with one name, the later counts
    merged["set"] = stored.set + options.set
    merged["stochastic"] = stored.stochastic or options.stochastic
    merged["seed"] = collision.seed
    merged["branches"] = collision.branches
    merged["lean"] = collision.lean
    return Namespace(**merged)


def _choose_collision(rows: list[Row], options: Namespace) -> tuple[int, EpisodeSpec]:
    """Return the index of the row that `--row` chooses, and the collision that `--failure` does."""
    path = options.source
    collisions_by_row = [collisions_in(row) for row in rows]
    if not any(collisions_by_row):
        raise ValueError(f"{path} lists no collision; those of --json and --resume list any found")
    if options.row is None:
        row_index = next(index for index, found in enumerate(collisions_by_row) if found)
    else:
        row_index = checks.integer("--row", options.row, 1, len(rows)) - 1
    collisions = collisions_by_row[row_index]
    if not collisions:
        raise ValueError(f"row {row_index + 1} of {path} has no collision")
    failure = 1 if options.failure is None else options.failure
    failure_index = checks.integer("--failure", failure, 1, len(collisions)) - 1
    return row_index, collisions[failure_index]


def _refuse_unnamed_code(options: Namespace, stored_policy: str, stored_task: Any) -> None:
    """Refuse a stored policy or task that runs code, unless the command line names it too.

    A module that the user names for the policy is trusted with the task as well.
    """
    trusted_modules = {name.partition(":")[0] for name in options.policy or () if ":" in name}
    task_module = str(stored_task).partition(":")[0]
    unnamed = {}
    if options.task is None and is_users_task(stored_task) and task_module not in trusted_modules:
        unnamed["task"] = str(stored_task)
    if options.policy is None and runs_users_code(stored_policy):
        unnamed["policy"] = stored_policy
    if unnamed:
        words = [f"--{name} {shlex.quote(printable(value))}" for name, value in unnamed.items()]
        raise ValueError(
            f"loading the {' and '.join(unnamed)} of {options.source} runs code, which a file "
            f"alone may not ask for. If you trust it, add {' '.join(words)}"
        )
