"""Runs independent jobs in this process, on local processes or on a Dask cluster."""

import builtins
import logging
import multiprocessing
import os
import signal
import sys
import threading
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from torchsparse.core import errors
from torchsparse.core.runtime.notices import collected
from torchsparse.core.runtime.version import VERSION
from torchsparse.io.parts import Part, PartStore, fingerprint

Job = Callable[[], Mapping[str, Any]]
# Starts a job; and tells how many workers there are now.
_Pool = tuple[Callable[[Job], Future[Part]], Callable[[], int]]

# One job running and one waiting keep a worker busy while its last result is taken.
_JOBS_PER_WORKER = 2
_CONNECT_SECONDS = 10
_WARNINGS = "_warnings"


@dataclass(frozen=True)
class Runner:
    """Where jobs run, and where their results are kept until the whole run is done.

    Attributes:
        workers: The number of local processes. One is this process.
        scheduler: The address of a Dask scheduler, or a ``distributed.Client``.
        store: Receives each result, and supplies those of an earlier run of the same jobs.

    >>> jobs = (partial(dict, square=n * n) for n in range(3))
    >>> [int(part["square"]) for part in Runner().run(jobs)]
    [0, 1, 4]
    """

    workers: int = 1
    scheduler: Any = None
    store: PartStore | None = None

    def __post_init__(self) -> None:
        if isinstance(self.workers, bool) or not isinstance(self.workers, int) or self.workers < 1:
            raise ValueError(f"workers must be a whole number from 1, found {self.workers!r}")
        if self.workers > 1 and self.scheduler is not None:
            raise ValueError("give workers or scheduler, not both; a cluster has its own workers")

    def run(self, jobs: Iterable[Job]) -> Generator[Part, None, None]:
        """The result of each job, in order, with every value as an array.

        A job is a ``functools.partial`` of a module-level function, with arguments that
        :func:`~torchsparse.io.parts.fingerprint` takes. It returns a mapping from names to arrays,
        numbers or text, and draws random numbers only from a seed among its arguments. Its
        errors, and the warnings that it gives through ``core.runtime.notices.warn``,
        are raised here. Jobs are drawn from ``jobs`` only as they are needed, at most two for each
        worker, so a generator of them bounds the memory.
        """
        with self._pool() as (submit, workers):
            queue: deque[Future[Part]] = deque()
            unsaved: dict[Future[Part], str] = {}
            for job in jobs:
                key = fingerprint(job) if self.store else ""
                stored = self.store.load(key) if self.store else None
                queue.append(submit(job) if stored is None else _finished(stored))
                if stored is None:
                    unsaved[queue[-1]] = key
                while queue and (queue[0].done() or len(queue) >= _JOBS_PER_WORKER * workers()):
                    yield self._collect(queue.popleft(), unsaved)
            while queue:
                yield self._collect(queue.popleft(), unsaved)

    def _collect(self, wanted: Future[Part], unsaved: dict[Future[Part], str]) -> Part:
        """Wait for one result, and meanwhile store every other that arrives."""
        while wanted in unsaved:
            for future in wait(unsaved, return_when=FIRST_COMPLETED).done:
                key = unsaved.pop(future)
                if self.store and not future.cancelled() and future.exception() is None:
                    self.store.save(key, future.result())
        part = dict(wanted.result())
        for name, message in part.pop(_WARNINGS, np.empty(0)).tolist():
            category = getattr(errors, name, getattr(builtins, name, None))
            known = isinstance(category, type) and issubclass(category, Warning)
            warnings.warn(message, category if known else UserWarning, stacklevel=3)
        return part

    @contextmanager
    def _pool(self) -> Iterator[_Pool]:
        if self.scheduler is None and self.workers == 1:
            yield lambda job: _finished(_execute(job, VERSION)), lambda: 1
            return
        local = self.scheduler is None
        with _processes(self.workers) if local else _cluster(self.scheduler) as pool:
            yield pool


def _finished(part: Part) -> Future[Part]:
    future: Future[Part] = Future()
    future.set_result(part)
    return future


def _arrays(job: Job) -> Part:
    part = {name: np.asarray(value) for name, value in job().items()}
    for name, value in part.items():
        if value.dtype.hasobject:
            raise TypeError(f"a job's {name!r} is not an array of numbers or text")
    return part


def _execute(job: Job, version: str) -> Part:
    if version != VERSION:
        raise ValueError(f"a worker has torchsparse {VERSION}; install {version} on it")
    with collected() as caught:
        part = _arrays(job)
    if caught:
        said = dict.fromkeys((category.__name__, message) for category, message in caught)
        part[_WARNINGS] = np.array(list(said))
    return part


@contextmanager
def _processes(count: int) -> Iterator[_Pool]:
    import torch

    # A forked process would inherit locks that the threads of torch and HDF5 hold.
    context = multiprocessing.get_context("spawn")
    lifeline, parent_end = context.Pipe(duplex=False)
    threads = max(1, torch.get_num_threads() // count)
    pool = ProcessPoolExecutor(count, context, _start_worker, (lifeline, threads))
    try:
        yield lambda job: pool.submit(_execute, job, VERSION), lambda: count
    except BrokenProcessPool as error:
        raise ChildProcessError(
            "a worker process ended abruptly, perhaps for lack of memory; run again with fewer "
            "workers. A script that starts workers needs `if __name__ == '__main__':`"
        ) from error
    finally:
        parent_end.close()
        pool.shutdown(cancel_futures=True)
        lifeline.close()


def _start_worker(lifeline: Any, threads: int) -> None:
    """Leave Ctrl-C to the parent, and end as soon as it closes the pipe or is killed."""

    def end_with_parent() -> None:
        lifeline.poll(None)
        os._exit(0)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=end_with_parent, daemon=True).start()
    for library in ("OMP", "MKL"):  # torch reads these when a job first imports it
        os.environ[f"{library}_NUM_THREADS"] = str(threads)
    if "torch" in sys.modules:
        sys.modules["torch"].set_num_threads(threads)


@contextmanager
def _cluster(scheduler: Any) -> Iterator[_Pool]:
    try:
        import dask
        from distributed import Client, KilledWorker
    except ImportError as error:
        raise ValueError(
            "a scheduler needs Dask; install it with pip install 'torchsparse-inversion[dask]'"
        ) from error

    with ExitStack() as stack:
        client = scheduler
        if not isinstance(scheduler, Client):
            try:
                client = Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
            except (OSError, ValueError) as error:
                raise ConnectionError(
                    f"no Dask scheduler answers at {scheduler!r}; give the address that "
                    "`dask scheduler` prints, such as tcp://HOST:8786"
                ) from error
            # A client that loses its scheduler logs tracebacks, besides the error below.
            log, mute = logging.getLogger("distributed.client"), logging.Filter("nothing")
            log.addFilter(mute)
            stack.callback(log.removeFilter, mute)
            stack.callback(client.close)
        executor = client.get_executor(pure=False)
        stack.callback(executor.shutdown, wait=False)
        if not client.nthreads():
            warnings.warn("the Dask cluster has no workers; waiting for one", stacklevel=2)

        def submit(job: Job) -> Future[Part]:
            # The scheduler keeps a job's arrays, so it can give the job to another worker if one
            # is lost. Scattering them, as Dask advises for large ones, would lose that.
            with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 PB"}):
                return executor.submit(partial(_execute, job, VERSION))

        try:
            yield submit, lambda: max(1, len(client.nthreads()))
        except KilledWorker as error:
            raise ChildProcessError(
                "one job ended several Dask workers, perhaps for lack of memory; give them more"
            ) from error
        except Exception as error:  # each call of a lost client fails in its own way
            if client.status == "running" and not isinstance(error, CancelledError):
                raise
            raise ConnectionError(
                "the Dask scheduler went away or cancelled the work; start it and run again"
            ) from error
