"""`render --from FILE`: the options that play one of a stored row's collisions again."""

import shlex
from argparse import Namespace
from typing import Any

from ccmpc_gym import checks
from ccmpc_gym.cli.cases import as_options, given, is_users
from ccmpc_gym.cli.options import make_parser
from ccmpc_gym.cli.terminal import printable
from ccmpc_gym.evaluation.rare.stored import collisions_in
from ccmpc_gym.evaluation.stored import read_stored
from ccmpc_gym.policies.named import runs_users_code


def with_stored_episode(options: Namespace) -> Namespace:
    """The options on the command line go before the stored ones."""
    for name in given(options, ("seed", "branches", "lean")):
        raise ValueError(f"--{name} does not go with --from, which gives the episode")
    path = options.source
    rows, _, settings = read_stored(path)
    found = [collisions_in(row) for row in rows]
    number = next((at for at, scripts in enumerate(found, 1) if scripts), None)
    if number is None:
        raise ValueError(f"{path} lists no collision; those of --json and --resume list any found")
    if options.row is not None:
        number = checks.integer("--row", options.row, 1, len(rows))
    row, scripts = rows[number - 1], found[number - 1]
    if not scripts:
        raise ValueError(f"row {number} of {path} has no collision")
    failure = 1 if options.failure is None else options.failure
    script = scripts[checks.integer("--failure", failure, 1, len(scripts)) - 1]
    if "solver" not in settings[number - 1]:
        raise ValueError(
            f"{path} was made from Python, so its environment cannot be built here. Play the "
            f"collision there: with `estimate.failures[0].replay(policy, env)`, or a record's seed"
        )
    _refuse_unnamed_code(options, row["policy"], settings[number - 1].get("task"))
    try:
        stored = make_parser().parse_args(["render", *as_options(row, settings[number - 1])])
    except (AttributeError, ValueError) as error:
        raise ValueError(f"the settings in {path} are damaged: {error}") from None
    own = given(options, tuple(vars(options)))
    own |= {name: getattr(stored, name) + own[name] for name in ("env", "set")}
    own["stochastic"] |= stored.stochastic
    return Namespace(**vars(stored) | own | script._asdict())


def _refuse_unnamed_code(options: Namespace, policy: str, task: Any) -> None:
    """A module that the user names for the policy is trusted with the task too."""
    named = {name.partition(":")[0] for name in options.policy or () if ":" in name}
    needed = {}
    if options.task is None and is_users(task) and str(task).partition(":")[0] not in named:
        needed["task"] = str(task)
    if options.policy is None and runs_users_code(policy):
        needed["policy"] = policy
    if needed:
        words = " ".join(f"--{name} {shlex.quote(printable(one))}" for name, one in needed.items())
        raise ValueError(
            f"loading the {' and '.join(needed)} of {options.source} runs code, which a file alone "
            f"may not ask for. If you trust it, add {words}"
        )
