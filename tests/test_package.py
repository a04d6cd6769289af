import doctest
import importlib
import pkgutil
import re
import shutil
from pathlib import Path

import pytest

import ccmpc_gym

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def test_importing_loads_nothing_heavy_and_filtering_loads_no_torch(python):
    script = """
import sys, gymnasium, ccmpc_gym
heavy = {"torch", "matplotlib", "casadi", "daqp", "clarabel", "distributed"}
gymnasium.make("MovingObstacles-v0", render_mode="rgb_array").reset()
print(sorted(heavy & set(sys.modules)))
from ccmpc_gym import *
evaluate(NominalMPC(), lambda: SafetyFilter(gymnasium.make("MovingObstacles-v0"), solver="daqp"), 1)
print("torch" in sys.modules)
"""
    assert python("-c", script).split() == ["[]", "False"]


def test_docstring_examples():
    names = [found.name for found in pkgutil.walk_packages(ccmpc_gym.__path__, "ccmpc_gym.")]
    results = [doctest.testmod(importlib.import_module(name)) for name in names]
    assert sum(result.attempted for result in results) > 10
    assert sum(result.failed for result in results) == 0


def test_the_reference_page_is_up_to_date(python):
    """If not, run scripts/reference.py."""
    script = "import runpy, sys; print(runpy.run_path(sys.argv[1])['page'](), end='')"
    page = python("-c", script, ROOT / "scripts/reference.py")
    assert page == (ROOT / "docs/reference.md").read_text()


def anchors(page):
    titles = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_each_pages_snippets_run_and_its_links_lead_somewhere(page, python, tmp_path, walkers):
    text = page.read_text()
    for link, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / link if link else page
        assert target.exists() and (not anchor or anchor in anchors(target)), (link, anchor)
    if snippets := re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        shutil.copy(walkers, tmp_path / "tracks.csv")
        (tmp_path / "snippets.py").write_text("\n".join(snippets))
        python("snippets.py")
