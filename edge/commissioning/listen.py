"""Listening to PMU streams for a few seconds, and asking Modbus devices what they are."""

import threading
import time
from collections import defaultdict, deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass
from typing import TypeVar

from akooc._files.errors import LinkError
from firmware_bridge.c37118.frames import Configuration, DataFrame
from firmware_bridge.modbus.endpoint import Endpoint, parse_endpoint
from firmware_bridge.pmu.source import PmuSettings
from firmware_bridge.pmu.sources import open_source
from firmware_bridge.pmu.watch import watch

MAX_LISTEN_S = 60.0
_MAX_FRAMES = 15_000  # of one stream: the longest listen at 240 frames/s
_TICK_S = 0.05

Found = TypeVar("Found")


@dataclass(frozen=True, slots=True)
class Heard:
    """What one stream sent, all under one configuration. It has frames or a problem, or both if it stopped."""

    pmu: PmuSettings
    frames: Sequence[DataFrame] = ()
    arrived_s: Sequence[float] = ()  # by this machine's wall clock
    problem: str | None = None
    header: str | None = None
    skipped_bytes: int = 0
    silent_s: float = 0.0  # between its last frame and the end

    @property
    def configuration(self) -> Configuration:
        return self.frames[-1].configuration


def listen(
    pmus: Sequence[PmuSettings], seconds: float, timeout_s: float, meanwhile: Callable[[], bool | None]
) -> list[Heard]:
    """Wait until each stream has begun or given up, and then hear them all over the same `seconds`.

    It goes on for longer while `meanwhile` returns True.
    """
    listeners, over = [_Listener(pmu, timeout_s) for pmu in pmus], threading.Event()
    with ThreadPoolExecutor(max(1, len(pmus))) as threads:
        try:
            futures = [threads.submit(listener.run, over) for listener in listeners]
            while not all(listener.arrivals or f.done() for listener, f in zip(listeners, futures, strict=True)):
                time.sleep(_TICK_S)
            began = time.monotonic()
            for listener in listeners:
                listener.since = began
            while (MAX_LISTEN_S if meanwhile() else seconds) > time.monotonic() - began:
                time.sleep(_TICK_S)
        finally:
            over.set()
    return [future.result() for future in futures]


class _Listener:
    def __init__(self, pmu: PmuSettings, timeout_s: float) -> None:
        self._pmu, self._timeout_s = pmu, timeout_s
        self.arrivals: deque[tuple[float, float, DataFrame]] = deque(maxlen=_MAX_FRAMES)
        self.since = 0.0

    def run(self, over: threading.Event) -> Heard:
        problem, skipped_before = None, 0
        with closing(open_source(self._pmu, ask_header=True)) as source:
            try:
                for frames in watch(source, self._timeout_s):
                    if not self.since:  # joining a serial stream in mid-frame is no fault
                        skipped_before = source.skipped_bytes
                    self.arrivals.extend((time.monotonic(), time.time(), frame) for frame in frames)
                    if over.is_set():
                        break
            except LinkError as error:
                problem = str(error)
            if not self.arrivals:
                return Heard(self._pmu, problem=problem)
            last = self.arrivals[-1]
            kept = [a for a in self.arrivals if a[0] >= self.since and a[2].configuration == last[2].configuration]
            _, arrived_s, frames_kept = zip(*(kept or [last]), strict=True)
            skipped = max(0, source.skipped_bytes - skipped_before)
            return Heard(self._pmu, frames_kept, arrived_s, problem, source.header, skipped, time.monotonic() - last[0])


def probe_all(urls: Sequence[str], ask: Callable[[int], Found]) -> list[Found | LinkError]:
    """`ask` for each index. Devices on one bus take turns, and buses go at once."""
    by_bus = defaultdict[Endpoint, list[int]](list)
    for index, url in enumerate(urls):
        by_bus[parse_endpoint(url)].append(index)
    found: dict[int, Found | LinkError] = {}

    def walk(indexes: list[int]) -> None:
        for index in indexes:
            try:
                found[index] = ask(index)
            except LinkError as error:
                found[index] = error

    with ThreadPoolExecutor(max(1, len(by_bus))) as threads:
        list(threads.map(walk, by_bus.values()))
    return [found[index] for index in range(len(urls))]
