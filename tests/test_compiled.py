"""The compile cache can only ever cost time, and Numba's switches work."""

import os
import re
import shutil
import subprocess
import sys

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


@pytest.mark.slow
def test_no_folder_can_be_written(clearance, package):
    blocked = package / "envs/__pycache__"
    blocked.touch()  # a file in the folder's place stops even root
    variables = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(blocked))
    assert clearance(**variables) == pytest.approx(1.2)


@pytest.mark.slow
def test_a_full_disk_a_damaged_cache_and_an_edit_on_a_full_disk(clearance, package, tmp_path):
    cache = {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    assert clearance(FULL_DISK, **cache) == clearance(**cache) == pytest.approx(1.2)
    files = list(tmp_path.glob("cache/**/*.nb?"))
    assert {file.suffix for file in files} == {".nbi", ".nbc"}
    for file in files:
        file.write_bytes(file.read_bytes()[:100])
    assert clearance(**cache) == pytest.approx(1.2)
    source = package / "envs/geometry.py"
    source.write_text(source.read_text().replace("- axes[0] if round_", "+ axes[0] if round_"))
    assert clearance(FULL_DISK, **cache) == clearance(**cache) == pytest.approx(2.8)


@pytest.mark.slow
def test_an_edit_to_a_module_that_is_imported_whole(python, package):
    (package / "envs/inner.py").write_text(INNER)
    (package / "envs/outer.py").write_text(OUTER)
    script = "from ccmpc_gym.envs.outer import twice; print(twice())"
    assert python("-B", "-c", script).strip() == "2"
    (package / "envs/inner.py").write_text(INNER.replace("1", "4"))
    assert python("-B", "-c", script).strip() == "8"


KERNEL = """
import logging, numpy as np
from ccmpc_gym.compiled import compiled
logging.basicConfig(level=logging.INFO, stream=__import__("sys").stdout, format="%(message)s")
@compiled
def scaled(values, index: int, factor: float): return values[index] * factor
"""


@pytest.fixture
def kernel(python, tmp_path):
    (tmp_path / "own.py").write_text(KERNEL)

    def run(calls, **variables):
        script = f"from own import *; values = np.arange(9.0)\ntry: print({calls})\n"
        script += "except IndexError: print('IndexError')"
        variables["NUMBA_CACHE_DIR"] = str(tmp_path / "cache")
        return python("-c", script, env=os.environ | variables).splitlines()

    return run


@pytest.mark.slow
@pytest.mark.parametrize("ending", ["nbc", "nbi"])
def test_a_cache_file_with_a_hole_in_it_is_compiled_again_once(kernel, tmp_path, ending):
    call = "scaled(values, 2, 3.0)"
    assert [kernel(call), kernel(call)] == [["compiling scaled", "6.0"], ["6.0"]]
    (file,) = tmp_path.glob(f"cache/**/*.{ending}")
    content = bytearray(file.read_bytes())
    size = min(4096, len(content) // 2)
    content[200 : 200 + size] = bytes(size)
    file.write_bytes(content)
    assert [kernel(call), kernel(call)] == [["compiling scaled", "6.0"], ["6.0"]]


@pytest.mark.slow
def test_the_bounds_check_takes_effect_and_does_not_stick(kernel):
    past_the_end = "scaled(values[:2], 5, 1.0)"
    answers = [kernel(past_the_end, NUMBA_BOUNDSCHECK=on)[-1] for on in "0101"]
    assert answers == ["5.0", "IndexError"] * 2


@pytest.mark.slow
def test_compiling_leaves_the_garbage_collector_as_it_was(kernel):
    after = "{}, scaled({}, 2, 3.0), __import__('gc').isenabled()"
    assert kernel(after.format(None, "values"))[-1] == "None 6.0 True"
    assert kernel(after.format("__import__('gc').disable()", "np.arange(9)"))[-1].endswith("False")


@pytest.mark.slow
def test_new_types_are_compiled_and_no_number_is_rounded(kernel):
    calls = "scaled(values, 2, 1), scaled(values, 2, 0.25), scaled(np.arange(9), 3, 0.5)"
    assert kernel(calls)[-1] == "2.0 0.5 1.5"


WITHOUT_NUMBA = """
import casadi, gymnasium as gym, numpy as np, ccmpc_gym as cg
def show(status, position): print(status, *position)
tasks = {"MovingObstacles-v0": lambda x: 4 * x[6:9], "CrowdCrossing-v0": lambda x: x[4:6]}
for name, policy in tasks.items():
    env = gym.make(name, **{"detector_ids": False} if "Crowd" in name else {"motor_lag": 0.05})
    env = cg.SafetyFilter(env, solver="daqp")
    seen, _ = env.reset(seed=3)
    for _ in range(14):
        seen, *_, info = env.step(policy(seen))
        show(info["filter_status"], info["position"][:2])
x, state, robot = casadi.SX.sym("x", 3), np.zeros(3), cg.unicycle(0.1, (-1, 1), radius=0.1)
barrier = cg.Barrier(x, [1 / x[1] ** 2 - 1, casadi.log(x[0] + 1) + 5])
block = cg.Walls.from_grid([[1]], 1, (0.4, -0.3))
safety = cg.PredictiveFilter(robot, solver="daqp", constraints=[block, barrier])
for _ in range(4):
    result = safety.step(state, None, [1, 0.1])
    show(result.status, (state := robot.step(state, result.input))[:2])
"""


@pytest.mark.slow
def test_without_compiling_the_results_are_the_same(python):
    quick, slow = (
        [
            line.split()
            for line in python(
                "-W", "error::RuntimeWarning", "-c", WITHOUT_NUMBA, env=os.environ | own
            ).splitlines()
        ]
        for own in ({}, {"NUMBA_DISABLE_JIT": "1"})
    )
    assert [row[0] for row in quick] == [row[0] for row in slow]
    assert {row[0] for row in quick} == {"passed", "corrected", "relaxed"}
    numbers = [[float(one) for row in rows for one in row[1:]] for rows in (quick, slow)]
    assert numbers[0] == pytest.approx(numbers[1], abs=1e-6)


@pytest.mark.slow
def test_the_command_line_says_once_that_it_compiles(tmp_path):
    line = "-m ccmpc_gym evaluate --policy random --filter none --episodes 2 --jobs 2"
    options = {"env": os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}, "text": True, "check": True}
    notes = [
        subprocess.run([sys.executable, *line.split()], capture_output=True, **options).stderr
        for _ in range(2)
    ]
    assert [note.count("compiling") for note in notes] == [1, 0]


def test_only_numbas_documented_interface_is_used(root):
    sources = {file.name: file.read_text() for file in (root / "ccmpc_gym").rglob("*.py")}
    assert [name for name, text in sources.items() if re.search(r"(import|from) numba", text)] == [
        "compiled.py"
    ]
    assert not re.search(r"numba\.core|_nrt|intrinsic", sources["compiled.py"])
