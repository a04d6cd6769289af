import doctest
import importlib
import pkgutil
import re
import shutil
from pathlib import Path

import gymnasium as gym
import pytest

import ccmpc_gym

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md"))]
REFERENCE = ROOT / "docs/reference.md"


@pytest.mark.slow
def test_importing_loads_nothing_heavy_and_daqp_needs_neither_torch_nor_cvxpy(python):
    script = """
import sys, gymnasium, ccmpc_gym
heavy = {"torch", "matplotlib", "casadi", "daqp", "clarabel", "cvxpy", "distributed"}
gymnasium.make("MovingObstacles-v0", render_mode="rgb_array").reset()
print(sorted(heavy & set(sys.modules)))
from ccmpc_gym import *
evaluate(NominalMPC(), lambda: SafetyFilter(gymnasium.make("MovingObstacles-v0"), solver="daqp"), 1)
print(sorted({"torch", "cvxpy"} & set(sys.modules)))
"""
    assert python("-c", script).split() == ["[]", "[]"]


@pytest.mark.slow
def test_docstring_examples():
    names = [found.name for found in pkgutil.walk_packages(ccmpc_gym.__path__, "ccmpc_gym.")]
    results = [doctest.testmod(importlib.import_module(name)) for name in names]
    assert sum(result.attempted for result in results) > 10
    assert sum(result.failed for result in results) == 0


@pytest.mark.parametrize("module", ["ccmpc_gym", "ccmpc_gym.sb3", "ccmpc_gym.teams"])
def test_the_reference_has_every_public_name(module):
    entries = re.findall(r"^\.\. auto\w+:: ([\w.]+)", REFERENCE.read_text(), re.MULTILINE)
    public = [f"{module}.{name}" for name in importlib.import_module(module).__all__]
    assert set(public) <= set(entries)


def test_the_reference_has_every_environment():
    ours = [name for name, spec in gym.registry.items() if "ccmpc_gym." in str(spec.entry_point)]
    assert ours
    assert set(ours) <= set(headings(REFERENCE))


def headings(page):
    return re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)


def anchors(page):
    return [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings(page)]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_each_pages_links_lead_somewhere(page):
    broken = []
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(f"{path}#{anchor}")
    assert not broken


def test_each_page_that_the_code_names_exists():
    named = set()
    for folder in ("ccmpc_gym", "agents", "examples", "scripts"):
        for source in (ROOT / folder).rglob("*.py"):
            named.update(re.findall(r"docs/[\w-]+\.md", source.read_text()))
    assert [page for page in sorted(named) if not (ROOT / page).exists()] == []


def snippets(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.mark.slow
@pytest.mark.parametrize("page", list(filter(snippets, PAGES)), ids=lambda page: page.name)
def test_each_pages_snippets_run_as_one_script(page, python, tmp_path, walkers):
    shutil.copy(walkers, tmp_path / "tracks.csv")
    (tmp_path / "snippets.py").write_text("\n".join(snippets(page)))
    python("snippets.py")
