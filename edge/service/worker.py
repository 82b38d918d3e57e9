"""A thread for work that may have to wait, as on a disk or a pipe, and must hold up nothing else meanwhile."""

import logging
import threading
from collections.abc import Callable

_LAST_JOB_S = 3.0  # how long a stop waits for it

Job = Callable[[], None]


class Worker:
    """Sleeps, and does its job when it is asked, after `every_s`, and once more at its close, or else `last_job`."""

    def __init__(self, name: str, job: Job, every_s: float | None = None, last_job: Job | None = None) -> None:
        self._job, self._every_s, self._last_job = job, every_s, last_job or job
        self._asked, self._closing = threading.Event(), False
        self.failure: str | None = None  # the error that ended it
        self._thread = threading.Thread(target=self._run, name=name, daemon=True)
        self._thread.start()

    def ask(self) -> None:
        self._asked.set()

    def close(self) -> None:
        self._closing = True
        self.ask()
        self._thread.join(_LAST_JOB_S)

    def _run(self) -> None:
        try:
            while not self._closing:
                self._asked.wait(self._every_s)
                self._asked.clear()
                self._job()
            self._last_job()
        except Exception as error:
            self.failure = report_failure(self._thread.name, error)


def report_failure(name: str, error: Exception) -> str:
    logging.getLogger("akooc").exception("%s failed", name)
    return f"{name} failed: {error!r}"
