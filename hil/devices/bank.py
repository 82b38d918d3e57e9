"""What the bench needs from a group of emulated devices: all the PMUs, or all that speak Modbus."""

from collections.abc import Callable
from contextlib import AbstractAsyncContextManager
from typing import Any, Protocol


class Described(Protocol):
    def site_tables(self) -> dict[str, Any]:
        """These devices' part of the matching site file, with `der` as a list in the plant's order.

        It holds the real addresses while serving, and well-formed placeholders otherwise.
        """


class Bank(Described, Protocol):
    """Times are the plant's, in seconds from the start of the run."""

    @property
    def next_at(self) -> float:
        """When `advance` next has something to do."""

    def advance(self, now: float) -> object:
        """Do all that is due. The plant has already been advanced to `now`."""

    def serve(self, host: str, first_port: int, sync: Callable[[], float]) -> AbstractAsyncContextManager[None]:
        """Offer the devices on real sockets and serial lines. A `first_port` of 0 takes free ports.

        Servers call `sync` when a peer's bytes arrive. It brings the plant and the banks up to the wall clock and
        returns the plant's time, which stays at 0 until the run starts. The bench reads `next_at` again afterwards.
        """
