"""What the controller needs from a stream of PMU frames."""

from typing import Protocol

from pydantic import Field

from firmware_bridge.c37118.frames import DataFrame
from firmware_bridge.files.toml import Section


class PmuSettings(Section):
    """A `[[pmu]]` table: one stream, from a PMU or a concentrator."""

    name: str
    url: str
    stream_id: int = Field(1, ge=0, le=0xFFFF)


class PmuSource(Protocol):
    @property
    def problem(self) -> str | None:
        """Why no frames are coming, if that is known."""

    def poll(self, now: float) -> list[DataFrame]:
        """The frames that arrived since the last call. Never blocks or raises; also drives reconnection."""

    def fileno(self) -> int | None:
        """What to wait on for more frames. It may change with each poll."""

    def close(self) -> None: ...
