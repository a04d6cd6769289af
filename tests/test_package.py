import doctest
import importlib
import os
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
heavy = {"torch", "matplotlib", "cvxpy", "casadi", "daqp", "clarabel", "distributed"}
gymnasium.make("MovingObstacles-v0", render_mode="rgb_array").reset()
print(sorted(heavy & set(sys.modules)))
from ccmpc_gym import *
evaluate(NominalMPC(), lambda: SafetyFilter(gymnasium.make("MovingObstacles-v0"), solver="daqp"), 1)
print("torch" in sys.modules)
"""
    assert python("-c", script).split() == ["[]", "False"]


def test_the_package_runs_where_no_cache_can_be_written(python, tmp_path):
    package = shutil.copytree(
        ROOT / "ccmpc_gym", tmp_path / "ccmpc_gym", ignore=shutil.ignore_patterns("__pycache__")
    )
    blocked = package / "envs/__pycache__"
    blocked.touch()  # a file in the folder's place stops even root
    script = "import gymnasium as g, ccmpc_gym as c; g.make('MovingObstacles-v0').reset()"
    script += "; print(c.__file__)"
    variables = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(blocked))
    assert python("-c", script, env=os.environ | variables).startswith(str(package))


def test_docstring_examples():
    names = [found.name for found in pkgutil.walk_packages(ccmpc_gym.__path__, "ccmpc_gym.")]
    results = [doctest.testmod(importlib.import_module(name)) for name in names]
    assert sum(result.attempted for result in results) > 10
    assert sum(result.failed for result in results) == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_each_pages_snippets_run_and_its_links_lead_somewhere(page, python, tmp_path, walkers):
    text = page.read_text()
    for link in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / link).exists(), link
    if snippets := re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        shutil.copy(walkers, tmp_path / "tracks.csv")
        (tmp_path / "snippets.py").write_text("\n".join(snippets))
        python("snippets.py")
