"""Waiting for a source's frames, for the commands that have nothing else to do."""

import select
import time
from collections.abc import Iterator

from akooc._files.errors import LinkError
from firmware_bridge.c37118.frames import DataFrame
from firmware_bridge.pmu.sources import StreamSource

_POLL_S = 0.05
_ANNOUNCEMENT_S = 65.0  # a sender that takes no commands repeats its configuration about once a minute


def watch(source: StreamSource, timeout_s: float) -> Iterator[list[DataFrame]]:
    """Each poll's frames, if only an empty list. Raises LinkError once a frame is `timeout_s` overdue."""
    heard_at, interval_s = time.monotonic(), 0.0
    while True:
        now = time.monotonic()
        frames = source.poll(now)
        if frames:
            heard_at = now
        if source.configuration:
            interval_s = 1 / source.configuration.frames_per_s
        if now - heard_at > timeout_s + (_ANNOUNCEMENT_S if source.awaits_announcement else interval_s):
            cause = source.problem or f"{source.settings.url}: the data has stopped"
            raise LinkError(f"{cause} (waited {now - heard_at:.0f} s)")
        yield frames
        descriptor = source.fileno()
        select.select([] if descriptor is None else [descriptor], [], [], _POLL_S)
