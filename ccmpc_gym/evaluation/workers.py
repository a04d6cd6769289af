"""Plays episodes in this process, in others on this machine, or on a Dask cluster."""

import signal
import tempfile
import threading
import time
import uuid
import warnings
from collections.abc import Callable, Generator, Sequence
from contextlib import ExitStack, closing
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import cloudpickle
import gymnasium as gym
import joblib

from ccmpc_gym import checks
from ccmpc_gym.evaluation.actor import Actor
from ccmpc_gym.evaluation.rollout import preserved_global_randomness

MAX_JOBS = 512
_ALL_CORES = -1  # as a number of jobs
_CONNECT_SECONDS = 5
_POLL_SECONDS = 0.02
_EPISODES_PER_DASK_TASK = 4
_MAX_DASK_TASKS_IN_FLIGHT = 5000

# Results in the order in which they finish. Closing the generator stops the work.
Results = Generator[Any, None, None]


class Job(NamedTuple):
    """Holds all that a worker needs to play episodes."""

    # `play(actor, env, item)` plays the episode that `item` names, and returns its result.
    play: Callable[..., Any]
    actor: Actor
    make_env: Callable[[], gym.Env]


def check_workers(jobs: int, scheduler: str | None) -> None:
    """Refuse a bad number of processes, or a scheduler that is not an address."""
    if jobs != _ALL_CORES:
        checks.integer("jobs", jobs, 1, MAX_JOBS)
    if scheduler is not None and not (isinstance(scheduler, str) and scheduler):
        raise ValueError(f"scheduler must be an address such as tcp://host:8786, got {scheduler!r}")


class Workers(ExitStack):
    """Plays a job's episodes, in as many batches as needed. Use it in a `with` block.

    Nothing starts before the first episode is asked for.

    Args:
        job: what to play.
        jobs: the number of processes on this machine; -1 means one for each core.
        scheduler: the address of a Dask scheduler, to use in place of `jobs`.
    """

    def __init__(self, job: Job, jobs: int, scheduler: str | None) -> None:
        super().__init__()
        self.in_this_process = scheduler is None and jobs == 1
        self._job = job
        self._processes = jobs
        self._scheduler = scheduler
        self._play_batch: Callable[[Sequence[Any]], Results] | None = None

    def play(self, items: Sequence[Any]) -> Results:
        """Yield the result of each item's episode as it finishes. Closing this stops the work."""
        if not items:
            return
        if self._play_batch is None:
            self._play_batch = self._start()
        yield from self._play_batch(items)

    def _start(self) -> Callable[[Sequence[Any]], Results]:
        """Set the workers up, and return the function that plays a batch on them."""
        job = self._job
        if self.in_this_process:
            env = self.enter_context(closing(job.make_env()))
            return lambda items: (job.play(job.actor, env, item) for item in items)

        job_id = uuid.uuid4().hex
        pickled_job = _pickle_job(job)
        if self._scheduler is not None:
            client = self.enter_context(_connect(self._scheduler))
            # A task, not scattered data: the scheduler can redo it if its worker dies.
            job_future = client.submit(bytes, pickled_job, key=f"job-{job_id}")
            return partial(_play_on_cluster, client, self._scheduler, job_id, job_future)

        folder = self.enter_context(tempfile.TemporaryDirectory(prefix="ccmpc-gym-"))
        job_file = Path(folder, "job.pickle")  # a model or a recording is too big to send each time
        job_file.write_bytes(pickled_job)
        return partial(_play_on_this_machine, self._processes, job_id, job_file)


def run_in_processes(tasks: Any, jobs: int) -> Results:
    """Yield the results of joblib `tasks` as they finish, on `jobs` processes.

    Closing the generator stops the workers.
    """
    if jobs == 1:
        yield from joblib.Parallel(1, return_as="generator")(tasks)
        return
    with joblib.parallel_config(
        "loky", inner_max_num_threads=1, initializer=_leave_ctrl_c_to_the_parent
    ):
        results = joblib.Parallel(jobs, return_as="generator_unordered")(tasks)
    try:
        for result in results:  # noqa: UP028 (`yield from` would close it with the warning on)
            yield result
    finally:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # joblib warns of the tasks that it cancels
            results.close()


def _pickle_job(job: Job) -> bytes:
    try:
        return cloudpickle.dumps(job)
    except Exception as error:
        raise ValueError(
            f"the policy and make_env must pickle to reach other processes, but: {error}. "
            f"Run in one process with jobs=1"
        ) from error


def _play_on_this_machine(
    processes: int, job_id: str, job_file: Path, items: Sequence[Any]
) -> Results:
    tasks = (joblib.delayed(_play_in_worker)(job_id, job_file, [item]) for item in items)
    with closing(run_in_processes(tasks, processes)) as batches:
        for results in batches:
            yield from results


def _connect(address: str) -> Any:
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


def _play_on_cluster(
    client: Any, address: str, job_id: str, job_future: Any, items: Sequence[Any]
) -> Results:
    from distributed import as_completed

    size = _EPISODES_PER_DASK_TASK
    batches = (items[start : start + size] for start in range(0, len(items), size))
    # A task is submitted only when it is drawn from this generator.
    tasks = (
        client.submit(_play_in_worker, job_id, job_future, batch, pure=False) for batch in batches
    )
    pending = as_completed(list(islice(tasks, _MAX_DASK_TASKS_IN_FLIGHT)), loop=client.loop)
    while not pending.is_empty():
        if client.status != "running":
            raise ConnectionError(f"lost the Dask scheduler at {address!r}")
        for future in pending.next_batch(block=False):
            if future.cancelled():
                raise ConnectionError(f"the Dask scheduler at {address!r} dropped the work")
            yield from future.result()
            pending.update(islice(tasks, 1))
        time.sleep(_POLL_SECONDS)


# The rest of this file runs in a worker's process.


class _LoadedJob(NamedTuple):
    job: Job
    env: gym.Env


# A worker keeps its last job, by id, so that it builds the environment and the solver once.
_loaded_jobs: dict[str, _LoadedJob] = {}
# Threads of one worker would share the global random generators, and CasADi is not thread-safe.
_worker_lock = threading.Lock()


def _play_in_worker(job_id: str, pickled_job: bytes | Path, items: Sequence[Any]) -> list[Any]:
    """Play some episodes of a job, which comes as its pickle or as the file that holds that."""
    with _worker_lock:
        if job_id not in _loaded_jobs:
            for old_id in list(_loaded_jobs):
                _loaded_jobs.pop(old_id).env.close()
            _loaded_jobs[job_id] = _load_job(pickled_job)
        job, env = _loaded_jobs[job_id]
        with preserved_global_randomness():
            return [job.play(job.actor, env, item) for item in items]


def _load_job(pickled_job: bytes | Path) -> _LoadedJob:
    if isinstance(pickled_job, Path):
        pickled_job = pickled_job.read_bytes()
    job = cloudpickle.loads(pickled_job)
    try:
        return _LoadedJob(job, job.make_env())
    except gym.error.UnregisteredEnv as error:
        raise type(error)(
            f"{error} A worker does not repeat your script's imports: put the package "
            f"that registers it before the id, as in gym.make('package:Name-v0')"
        ) from error


def _leave_ctrl_c_to_the_parent() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
