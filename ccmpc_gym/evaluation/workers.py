"""Running episodes in other processes: on this machine, or on a Dask cluster."""

import itertools
import signal
import tempfile
import threading
import time
import uuid
import warnings
from collections.abc import Callable, Generator, Sequence
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import cloudpickle
import gymnasium as gym
import joblib

from ccmpc_gym import checks
from ccmpc_gym.evaluation.actor import Actor
from ccmpc_gym.evaluation.rollout import preserved_global_randomness

MAX_JOBS = 512
_CONNECT_SECONDS = 5
_EPISODES_PER_TASK = 4
_MAX_TASKS_IN_FLIGHT = 5000

# A worker keeps its last job, so that it builds the environment and the solver once.
_job: dict[str, tuple["Job", gym.Env]] = {}
# Threads of one worker would share the global random generators, and CasADi is not thread-safe.
_one_at_a_time = threading.Lock()


class Job(NamedTuple):
    """`play(actor, env, item)` plays one episode, and returns what is kept of it."""

    play: Callable[..., Any]
    actor: Actor
    make_env: Callable[[], gym.Env]


def check_workers(jobs: int, scheduler: str | None) -> None:
    if jobs != -1:
        checks.integer("jobs", jobs, 1, MAX_JOBS)
    if scheduler is not None and not (isinstance(scheduler, str) and scheduler):
        raise ValueError(f"scheduler must be an address such as tcp://host:8786, got {scheduler!r}")


class Workers(ExitStack):
    """Plays a job's episodes, in as many batches as needed. Nothing starts before the first."""

    def __init__(self, job: Job, jobs: int, scheduler: str | None) -> None:
        super().__init__()
        self._job, self._jobs, self._scheduler = job, jobs, scheduler
        self._play: Callable[[Sequence[Any]], Generator[Any, None, None]] | None = None
        self.in_this_process = scheduler is None and jobs == 1

    def play(self, items: Sequence[Any]) -> Generator[Any, None, None]:
        """The results, as they finish. Closing this stops the work."""
        if items:
            self._play = self._play or self._start()
            yield from self._play(items)

    def _start(self) -> Callable[[Sequence[Any]], Generator[Any, None, None]]:
        job, name = self._job, uuid.uuid4().hex
        if self.in_this_process:
            env = self.enter_context(closing(job.make_env()))
            return lambda items: (job.play(job.actor, env, item) for item in items)
        payload = _pack(job)
        if self._scheduler is not None:
            client = self.enter_context(connect(self._scheduler))
            # A task, not scattered data: the scheduler can redo it if its worker dies.
            shared = client.submit(bytes, payload, key=f"job-{name}")
            return partial(_on_cluster, client, self._scheduler, name, shared)
        folder = self.enter_context(tempfile.TemporaryDirectory(prefix="ccmpc-gym-"))
        path = Path(folder, "job.pickle")  # a model or a recording is too big to send each time
        path.write_bytes(payload)
        return partial(_on_this_machine, self._jobs, name, path)


def _pack(job: Job) -> bytes:
    try:
        return cloudpickle.dumps(job)
    except Exception as error:
        raise ValueError(
            f"the policy and make_env must pickle to reach other processes, but: {error}. "
            f"Run in one process with jobs=1"
        ) from error


def _run(name: str, payload: bytes | Path, items: Sequence[Any]) -> list[Any]:
    with _one_at_a_time:
        if name not in _job:
            while _job:
                _job.popitem()[1][1].close()
            job = cloudpickle.loads(payload.read_bytes() if isinstance(payload, Path) else payload)
            try:
                _job[name] = job, job.make_env()
            except gym.error.UnregisteredEnv as error:
                raise type(error)(
                    f"{error} A worker does not repeat your script's imports: put the package "
                    f"that registers it before the id, as in gym.make('package:Name-v0')"
                ) from error
        job, env = _job[name]
        with preserved_global_randomness():
            return [job.play(job.actor, env, item) for item in items]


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


def _on_this_machine(
    jobs: int, name: str, path: Path, items: Sequence[Any]
) -> Generator[Any, None, None]:
    tasks = (joblib.delayed(_run)(name, path, [item]) for item in items)
    with closing(in_processes(tasks, jobs)) as batches:
        for results in batches:
            yield from results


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


def _on_cluster(
    client: Any, address: str, name: str, payload: Any, items: Sequence[Any]
) -> Generator[Any, None, None]:
    from distributed import as_completed

    tasks = (
        client.submit(_run, name, payload, items[at : at + _EPISODES_PER_TASK], pure=False)
        for at in range(0, len(items), _EPISODES_PER_TASK)
    )
    pending = as_completed(list(itertools.islice(tasks, _MAX_TASKS_IN_FLIGHT)), loop=client.loop)
    while not pending.is_empty():
        if client.status != "running":
            raise ConnectionError(f"lost the Dask scheduler at {address!r}")
        for future in pending.next_batch(block=False):
            if future.cancelled():
                raise ConnectionError(f"the Dask scheduler at {address!r} dropped the work")
            yield from future.result()
            pending.update(itertools.islice(tasks, 1))
        time.sleep(0.02)
