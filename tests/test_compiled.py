"""The compile cache can only ever cost time."""

import os
import shutil

import pytest

SCRIPT = """
import gymnasium, ccmpc_gym
print(gymnasium.make("MovingObstacles-v0", phases=0).reset()[1]["clearance"], ccmpc_gym.__file__)
"""
FULL_DISK = """
import resource, signal
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, (3000, 3000))  # an index fits, and no code does
"""
INNER = """
from ccmpc_gym.compiled import compiled
@compiled
def value(): return 1
"""
OUTER = """
from ccmpc_gym.compiled import compiled
from ccmpc_gym.envs import inner
@compiled
def twice(): return 2 * inner.value()
"""


@pytest.fixture
def package(root, tmp_path):
    ignored = shutil.ignore_patterns("__pycache__")
    return shutil.copytree(root / "ccmpc_gym", tmp_path / "ccmpc_gym", ignore=ignored)


@pytest.fixture
def clearance(python, package):
    def run(prelude="", **variables):
        value, path = python("-B", "-c", prelude + SCRIPT, env=os.environ | variables).split()
        assert path.startswith(str(package))
        return float(value)

    return run


def test_no_folder_can_be_written(clearance, package):
    blocked = package / "envs/__pycache__"
    blocked.touch()  # a file in the folder's place stops even root
    variables = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(blocked))
    assert clearance(**variables) == pytest.approx(1.2)


def test_a_full_disk_a_damaged_cache_and_an_edit_on_a_full_disk(clearance, package, tmp_path):
    cache = {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    assert clearance(FULL_DISK, **cache) == clearance(**cache) == pytest.approx(1.2)
    files = list(tmp_path.glob("cache/*/*.nb?"))
    assert {file.suffix for file in files} == {".nbi", ".nbc"}
    for file in files:
        file.write_bytes(file.read_bytes()[:100])
    assert clearance(**cache) == pytest.approx(1.2)
    source = package / "envs/geometry.py"
    source.write_text(source.read_text().replace("- axes[0] if round_", "+ axes[0] if round_"))
    assert clearance(FULL_DISK, **cache) == clearance(**cache) == pytest.approx(2.8)


def test_an_edit_to_a_module_that_is_imported_whole(python, package):
    (package / "envs/inner.py").write_text(INNER)
    (package / "envs/outer.py").write_text(OUTER)
    script = "from ccmpc_gym.envs.outer import twice; print(twice())"
    assert python("-B", "-c", script).strip() == "2"
    (package / "envs/inner.py").write_text(INNER.replace("1", "4"))
    assert python("-B", "-c", script).strip() == "8"
