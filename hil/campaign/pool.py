"""Running independent jobs on this machine's cores or on a Dask cluster."""

import logging
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, CancelledError, Executor, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import ExitStack, contextmanager
from itertools import islice
from typing import Any, Self, TypeVar

from akooc._files.errors import InputError, LinkError

MAX_WORKERS = 1024
CONNECT_TIMEOUT_S = 10.0

Job = TypeVar("Job")
Result = TypeVar("Result")


def run_jobs(
    function: Callable[[Job], Result], jobs: Iterable[Job], *, workers: int | None = None, cluster: str | None = None
) -> Generator[Result]:
    """Yield `function(job)` for each job, as they finish. `Pool` keeps its workers for several batches."""
    with Pool(workers, cluster) as pool:
        yield from pool.run(function, jobs)


class Pool:
    """Workers that start with the first job and are gone when the `with` block ends, however it ends.

    Functions, jobs and results must be picklable. With one worker, jobs run in this process, in order.
    """

    def __init__(self, workers: int | None = None, cluster: str | None = None) -> None:
        if workers is not None and not 1 <= workers <= MAX_WORKERS:
            raise InputError(f"--workers must be from 1 to {MAX_WORKERS}, not {workers}")
        if workers and cluster:
            raise InputError("give --workers or --cluster, not both: a cluster has its own workers")
        self.size = workers or _cores()
        self._cluster = cluster
        self._executor: Executor | None = None
        self._stack = ExitStack()

    @property
    def in_process(self) -> bool:
        return self._executor is None

    def __enter__(self) -> Self:
        if self._cluster:
            self._executor, self.size = self._stack.enter_context(_dask(self._cluster))
        elif self.size > 1:
            self._executor = self._stack.enter_context(_processes(self.size))
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def run(self, function: Callable[[Job], Result], jobs: Iterable[Job]) -> Generator[Result]:
        """Jobs are drawn as workers come free, so a caller that stops early wastes little."""
        if self._executor is None:
            yield from map(function, jobs)
            return
        waiting = iter(jobs)
        running: set[Future[Result]] = set()
        try:
            while True:
                running |= {self._executor.submit(function, j) for j in islice(waiting, 2 * self.size - len(running))}
                if not running:
                    return
                done, running = wait(running, return_when=FIRST_COMPLETED)
                for future in done:
                    yield future.result()
        except BrokenProcessPool:
            raise LinkError("a worker process died. If memory ran out, try fewer --workers") from None
        except CancelledError:
            raise LinkError(f"the connection to the cluster at {self._cluster} was lost") from None
        finally:
            for future in running:
                future.cancel()


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def _processes(count: int) -> Iterator[Executor]:
    # Forking is unsafe here, since the caller has threads: its progress bar, for one.
    context = multiprocessing.get_context("spawn")
    lifeline, held = context.Pipe(duplex=False)
    executor = ProcessPoolExecutor(count, context, initializer=_end_with, initargs=(lifeline,))
    try:
        yield executor
    finally:
        held.close()
        executor.shutdown(cancel_futures=True)
        lifeline.close()


def _end_with(lifeline: Any) -> None:
    """End this worker as soon as the pool's owner closes its end of the pipe, or is killed."""

    def watch() -> None:
        lifeline.poll(None)
        os._exit(0)

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches the whole process group; the owner handles it
    threading.Thread(target=watch, daemon=True).start()


@contextmanager
def _dask(address: str) -> Iterator[tuple[Executor, int]]:
    try:
        from distributed import Client, KilledWorker
    except ImportError:
        raise InputError("--cluster needs Dask: pip install 'akooc[cluster]'") from None
    # It logs a lost connection with a traceback, and the caller gets a LinkError for the same.
    logging.getLogger("distributed.client").setLevel(logging.CRITICAL)
    try:
        client = Client(address, timeout=CONNECT_TIMEOUT_S, set_as_default=False)
    except OSError:
        raise LinkError(f"no Dask scheduler answers at {address}") from None
    except (ValueError, TypeError) as error:
        raise InputError(f"--cluster {address}: {error}; an address looks like tcp://HOST:8786") from None
    with client:
        try:
            client.wait_for_workers(1, timeout=CONNECT_TIMEOUT_S)
        except TimeoutError:
            raise LinkError(f"the Dask scheduler at {address} has no workers") from None
        try:
            yield client.get_executor(pure=False), sum(client.nthreads().values())
        except KilledWorker:
            raise LinkError(f"a job killed its worker on the cluster at {address}; see the workers' logs") from None
