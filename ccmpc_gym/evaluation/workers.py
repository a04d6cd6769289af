"""Running episodes in other processes: on this machine, or on a Dask cluster."""

import itertools
import signal
import tempfile
import threading
import time
import uuid
import warnings
from collections.abc import Callable, Generator
from pathlib import Path
from typing import Any

import cloudpickle
import gymnasium as gym
import joblib

from ccmpc_gym.evaluation.report import Episode
from ccmpc_gym.evaluation.rollout import Actor, preserved_global_randomness, run_episode

_CONNECT_SECONDS = 5
_EPISODES_PER_TASK = 4
_MAX_TASKS_IN_FLIGHT = 5000

# A worker keeps its last job, so that it builds the environment and the solver once.
_job: dict[str, tuple[Actor, gym.Env]] = {}
# Threads of one worker would share the global random generators, and CasADi is not thread-safe.
_one_at_a_time = threading.Lock()


def pack(actor: Actor, make_env: Callable[[], gym.Env]) -> bytes:
    try:
        return cloudpickle.dumps((actor, make_env))
    except Exception as error:
        raise ValueError(
            f"the policy and make_env must pickle to reach other processes, but: {error}. "
            f"Run in one process with jobs=1"
        ) from error


def _run(name: str, payload: bytes | Path, seeds: list[int]) -> list[Episode]:
    with _one_at_a_time:
        if name not in _job:
            while _job:
                _job.popitem()[1][1].close()
            actor, make_env = cloudpickle.loads(
                payload.read_bytes() if isinstance(payload, Path) else payload
            )
            try:
                _job[name] = actor, make_env()
            except gym.error.UnregisteredEnv as error:
                raise type(error)(
                    f"{error} A worker does not repeat your script's imports: put the package "
                    f"that registers it before the id, as in gym.make('package:Name-v0')"
                ) from error
        with preserved_global_randomness():
            return [run_episode(*_job[name], seed) for seed in seeds]


def _leave_ctrl_c_to_the_parent() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def in_processes(tasks: Any, jobs: int) -> Generator[Any, None, None]:
    """The results of joblib `tasks`, as they finish. Closing this stops the workers."""
    if jobs == 1:
        yield from joblib.Parallel(1, return_as="generator")(tasks)
        return
    config = {"inner_max_num_threads": 1, "initializer": _leave_ctrl_c_to_the_parent}
    with joblib.parallel_config("loky", **config):
        results = joblib.Parallel(jobs, return_as="generator_unordered")(tasks)
    try:
        for result in results:  # noqa: UP028 (`yield from` would close it with the warning on)
            yield result
    finally:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # joblib warns of the tasks that it cancels
            results.close()


def on_this_machine(payload: bytes, seeds: list[int], jobs: int) -> Generator[Episode, None, None]:
    name = uuid.uuid4().hex
    with tempfile.TemporaryDirectory(prefix="ccmpc-gym-") as folder:
        path = Path(folder, "job.pickle")  # a model or a recording is too big to send each time
        path.write_bytes(payload)
        tasks = (joblib.delayed(_run)(name, path, [seed]) for seed in seeds)
        for episodes in in_processes(tasks, jobs):
            yield from episodes


def connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise ImportError(
            "a scheduler needs Dask: pip install '.[cluster]' in the checkout"
        ) from None
    try:
        return Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise ConnectionError(f"no Dask scheduler answers at {address!r}: {error}") from None


def on_cluster(payload: bytes, seeds: list[int], address: str) -> Generator[Episode, None, None]:
    with connect(address) as client:
        from distributed import as_completed

        name = uuid.uuid4().hex
        # A task, not scattered data: the scheduler can redo it if its worker dies.
        shared = client.submit(bytes, payload, key=f"job-{name}")
        tasks = (
            client.submit(_run, name, shared, seeds[at : at + _EPISODES_PER_TASK], pure=False)
            for at in range(0, len(seeds), _EPISODES_PER_TASK)
        )
        pending = as_completed(
            list(itertools.islice(tasks, _MAX_TASKS_IN_FLIGHT)), loop=client.loop
        )
        while not pending.is_empty():
            if client.status != "running":
                raise ConnectionError(f"lost the Dask scheduler at {address!r}")
            for future in pending.next_batch(block=False):
                if future.cancelled():
                    raise ConnectionError(f"the Dask scheduler at {address!r} dropped the work")
                yield from future.result()
                pending.update(itertools.islice(tasks, 1))
            time.sleep(0.02)
