"""What a driver needs from a link to a PMU or to Modbus devices."""

import select
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Protocol, TypeVar

T = TypeVar("T")


class Transport(Protocol):
    """No method blocks. Each raises OSError once the link is broken."""

    datagrams: bool

    def open(self) -> bool:
        """Start or continue to connect, and tell whether the link is up."""

    def read(self, now: float) -> list[bytes]: ...

    def write(self, data: bytes) -> None: ...

    def fileno(self) -> int | None: ...

    def close(self) -> None:
        """Never raises. The link can be opened again."""


def is_ready(descriptor: int, event: int, wait_s: float = 0.0) -> bool:
    waiting = select.poll()
    waiting.register(descriptor, event)
    return bool(waiting.poll(max(0.0, 1000 * wait_s)))


def in_background(call: Callable[[], T]) -> Future[T]:
    """For the calls of which the system has only a blocking form, such as a name's look-up or the opening of a port."""
    future = Future[T]()

    def run() -> None:
        try:
            future.set_result(call())
        except Exception as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return future
