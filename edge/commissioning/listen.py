"""Listening to PMU streams for a few seconds, and asking Modbus devices what they are."""

import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass, field
from typing import TypeVar

from akooc._files.errors import LinkError
from firmware_bridge.c37118.frames import Configuration, DataFrame
from firmware_bridge.modbus.endpoint import parse_endpoint
from firmware_bridge.pmu.source import PmuSettings
from firmware_bridge.pmu.sources import open_source
from firmware_bridge.pmu.watch import watch

MAX_LISTEN_S = 60.0
TICK_S = 0.05
_MAX_FRAMES = 15_000  # of one stream: the longest listen at 240 frames/s

Found = TypeVar("Found")


@dataclass(slots=True)
class Heard:
    """What one stream sent, all under one configuration. It has frames or a problem, or both if it stopped."""

    pmu: PmuSettings
    frames: list[DataFrame] = field(default_factory=list)
    arrived_s: list[float] = field(default_factory=list)  # by this machine's wall clock
    problem: str | None = None
    header: str | None = None
    skipped_bytes: int = 0
    silent_s: float = 0.0  # between its last frame and the end

    @property
    def configuration(self) -> Configuration:
        return self.frames[-1].configuration


def listen(
    pmus: Sequence[PmuSettings],
    seconds: float,
    timeout_s: float,
    meanwhile: Callable[[], bool | None],
    sleep: Callable[[float], None] = time.sleep,
) -> list[Heard]:
    """Wait until each stream has begun or given up, and then hear them all over the same `seconds`.

    It goes on for longer while `meanwhile` returns True.
    """
    streams, begun, over = [Heard(pmu) for pmu in pmus], threading.Event(), threading.Event()
    with ThreadPoolExecutor(max(1, len(pmus))) as threads:
        try:
            futures = [threads.submit(_hear, heard, timeout_s, begun, over) for heard in streams]
            while not all(heard.frames or future.done() for heard, future in zip(streams, futures, strict=True)):
                sleep(TICK_S)
            begun.set()
            began = time.monotonic()
            while (MAX_LISTEN_S if meanwhile() else seconds) > time.monotonic() - began:
                sleep(TICK_S)
        finally:
            over.set()
    return [future.result() for future in futures]


def _hear(heard: Heard, timeout_s: float, begun: threading.Event, over: threading.Event) -> Heard:
    skipped_before, last_at = 0, time.monotonic()
    with closing(open_source(heard.pmu, ask_header=True)) as source:
        try:
            for frames in watch(source, timeout_s):
                if not begun.is_set():  # joining a serial stream in mid-frame is no fault
                    skipped_before = source.skipped_bytes
                for frame in frames:
                    if not (begun.is_set() and heard.frames and frame.configuration == heard.configuration):
                        heard.frames, heard.arrived_s = [], []
                    heard.frames.append(frame)
                    heard.arrived_s.append(time.time())
                    last_at = time.monotonic()
                if over.is_set() or len(heard.frames) > _MAX_FRAMES:
                    break
        except LinkError as error:
            heard.problem = str(error)
        heard.header, heard.skipped_bytes = source.header, max(0, source.skipped_bytes - skipped_before)
        heard.silent_s = time.monotonic() - last_at
    return heard


def probe_all(urls: Sequence[str], ask: Callable[[int], Found]) -> list[Found | LinkError]:
    """`ask` for each index. Devices on one bus take turns, and buses go at once."""
    turns = {parse_endpoint(url): threading.Lock() for url in urls}

    def in_turn(index: int) -> Found | LinkError:
        try:
            with turns[parse_endpoint(urls[index])]:
                return ask(index)
        except LinkError as error:
            return error

    with ThreadPoolExecutor(max(1, len(urls))) as threads:
        return list(threads.map(in_turn, range(len(urls))))
