"""The one way to run independent jobs: in this process, on this machine's cores, or on a Dask cluster."""

import logging
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import FIRST_COMPLETED, CancelledError, Executor, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import ExitStack
from functools import partial
from itertools import islice
from typing import Any, Self, TypeVar

from akooc._files.errors import InputError, LinkError
from hil.campaign.cases import code_digest

MAX_WORKERS = 1024
CONNECT_TIMEOUT_S = 10.0

Job = TypeVar("Job")
Result = TypeVar("Result")


class Pool(ExitStack):
    """Workers that start with the first job and are gone when the `with` block ends, however it ends.

    Functions, jobs and results must be picklable. With one worker, jobs run in this process, in order.
    """

    def __init__(self, workers: int | None = None, cluster: str | None = None) -> None:
        super().__init__()
        if workers is not None and not 1 <= workers <= MAX_WORKERS:
            raise InputError(f"--workers must be from 1 to {MAX_WORKERS}, not {workers}")
        if workers and cluster:
            raise InputError("give --workers or --cluster, not both: a cluster has its own workers")
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        self.size, self._cluster = workers or cores, cluster
        self.executor: Executor | None = None  # None while jobs run in this process
        self._died: type[Exception] = BrokenProcessPool

    def __enter__(self) -> Self:
        if self._cluster:
            self._connect(self._cluster)
        elif self.size > 1:
            # Forking is unsafe here, since the caller has threads: its progress bar, for one.
            context = multiprocessing.get_context("spawn")
            lifeline, held = context.Pipe(duplex=False)
            self.enter_context(lifeline)
            self.executor = self.enter_context(ProcessPoolExecutor(self.size, context, _end_with, (lifeline,)))
            self.enter_context(held)  # which closes first, so that no running job is waited for
        return self

    def run(self, function: Callable[[Job], Result], jobs: Iterable[Job]) -> Generator[Result]:
        """Yield `function(job)` as each ends. Jobs are drawn as workers come free, so stopping early wastes little."""
        if self.executor is None:
            yield from map(function, jobs)
            return
        if self._cluster:
            function = partial(_with_the_same_code, code_digest(), function)
        waiting, running = iter(jobs), set[Future[Result]]()
        try:
            while True:
                running |= {self.executor.submit(function, j) for j in islice(waiting, 2 * self.size - len(running))}
                if not running:
                    return
                done, running = wait(running, return_when=FIRST_COMPLETED)
                yield from (future.result() for future in done)
        except self._died:
            raise LinkError("a worker process died. If memory ran out, run fewer workers") from None
        except CancelledError:
            raise LinkError(f"the connection to the cluster at {self._cluster} was lost") from None
        finally:
            for future in running:
                future.cancel()

    def _connect(self, address: str) -> None:
        try:
            from distributed import Client, KilledWorker
        except ImportError:
            raise InputError("--cluster needs Dask: pip install 'akooc[cluster]'") from None
        # It logs a lost connection with a traceback, and the caller gets a LinkError for the same.
        logging.getLogger("distributed.client").setLevel(logging.CRITICAL)
        try:
            client = self.enter_context(Client(address, timeout=CONNECT_TIMEOUT_S, set_as_default=False))
        except OSError:
            raise LinkError(f"no Dask scheduler answers at {address}") from None
        except (ValueError, TypeError) as error:
            raise InputError(f"--cluster {address}: {error}; an address looks like tcp://HOST:8786") from None
        try:
            client.wait_for_workers(1, timeout=CONNECT_TIMEOUT_S)
        except TimeoutError:
            self.close()
            raise LinkError(f"the Dask scheduler at {address} has no workers") from None
        self.executor, self._died = client.get_executor(pure=False), KilledWorker
        self.size = sum(client.nthreads().values())


def _with_the_same_code(expected: str, function: Callable[[Job], Result], job: Job) -> Result:
    if code_digest() != expected:
        raise LinkError("a worker has other versions of akooc or its packages than this machine; install the same")
    return function(job)


def _end_with(lifeline: Any) -> None:
    """End this worker as soon as the pool's owner closes its end of the pipe, or is killed."""

    def watch() -> None:
        lifeline.poll(None)
        os._exit(0)

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches the whole process group; the owner handles it
    threading.Thread(target=watch, daemon=True).start()
