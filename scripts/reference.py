"""Write docs/reference.md from the docstrings. A test checks that the page is up to date.

python scripts/reference.py
"""

import inspect
import re
import sys
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import gymnasium as gym

import ccmpc_gym
import ccmpc_gym.sb3
import ccmpc_gym.teams

PAGE = Path(__file__).parents[1] / "docs/reference.md"
_INTRODUCTION = """\
# Reference

Every public name, from its docstring. `python scripts/reference.py` writes this page. The filters'
keywords are [the settings](filter.md#presets-and-settings), and the command line is under
[evaluation](evaluation.md). Shapes use n states, m inputs, d dimensions, M obstacles, N steps ahead
and B robots.
"""
# Members that only the package itself calls.
_INTERNAL = {
    "bind", "within", "predictor", "stage", "limits", "brakes", "steps_in", "step_seconds",
    "batched_constants", "of_spheres", "of_round_spread", "set_wrapper_attr",
    "narrowed", "same_as", "brakes_as_named", "squared_correction", "levers",
    "is_jointed", "only", "slopes_at", "envelopes", "sweep", "steerable", "pose", "hovering",
}  # fmt: skip


def _signature(function: Any) -> str:
    parameters = inspect.signature(function).parameters.values()
    plain = [one.replace(annotation=one.empty) for one in parameters if one.name != "self"]
    return str(inspect.Signature(plain))


def _text(value: Any) -> str:
    """The docstring as Markdown: its arguments as a list, and its example as a block."""
    prose, _, example = (inspect.getdoc(value) or "").partition(">>>")
    prose = re.sub(r"\n {8}", " ", prose.replace("Args:\n", ""))
    prose = re.sub(r"^ {4}([\w, ]+): ", lambda found: f"- `{found[1]}`: ", prose, flags=re.M)
    prose = re.sub(r"docs/([\w-]+\.md)", r"[\1](\1)", prose).strip()
    return f"{prose}\n\n```pycon\n>>>{example}\n```" if example else prose


def _members(owner: type) -> Iterator[str]:
    """Those with a docstring of the package's own. The rest are another library's."""
    found: dict[str, Any] = {}
    for base in owner.__mro__:
        for name, member in vars(base).items() if base.__module__.startswith("ccmpc_gym") else ():
            if not name.startswith("_") and name not in _INTERNAL:
                is_value = isinstance(member, property | cached_property)
                if (is_value or inspect.isroutine(member)) and member.__doc__:
                    found.setdefault(name, "" if is_value else _signature(getattr(owner, name)))
    for name, signature in found.items():
        yield f"**`{name}{signature}`**\n\n{_text(getattr(owner, name))}"


def _entry(name: str, value: Any) -> str:
    if not value.__doc__:
        raise ValueError(f"{name} needs a docstring")
    heading = f"### {name}\n\n```text\n{name}{_signature(value)}\n```"
    return "\n\n".join(
        [heading, _text(value), *(_members(value) if inspect.isclass(value) else ())]
    )


def page() -> str:
    from ccmpc_gym.evaluation.rare.estimate import Estimate
    from ccmpc_gym.evaluation.report import Report
    from ccmpc_gym.filtering.explanation import Explanation
    from ccmpc_gym.filtering.filter import FilterResult
    from ccmpc_gym.robots.arms.arm import Arm

    sections = [_INTRODUCTION.strip()]
    for module in (ccmpc_gym, ccmpc_gym.sb3, ccmpc_gym.teams):
        sections.append(f"## `{module.__name__}`")
        names = sorted(module.__all__, key=str.lower)
        sections += [_entry(name, getattr(module, name)) for name in names]
    sections.append("## What they return")
    sections += [_entry(one.__name__, one) for one in (FilterResult, Explanation, Report, Estimate)]
    sections.append(
        f"### Arm\n\n{_text(Arm)}\n\n**`draw{_signature(Arm.draw)}`**\n\n{_text(Arm.draw)}"
    )
    sections.append("## Environments")
    for name, spec in gym.registry.items():
        if str(spec.entry_point).startswith("ccmpc_gym"):
            creator = gym.envs.registration.load_env_creator(str(spec.entry_point))
            sections.append(_entry(name, creator))
    return "\n\n".join(sections) + "\n"


if __name__ == "__main__":
    sys.exit(PAGE.write_text(page()) == 0)
