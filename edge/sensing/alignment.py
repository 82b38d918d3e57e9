"""Frames from several streams, gathered into one sample for each DER at a common time stamp."""

import math
from collections import deque
from collections.abc import Sequence
from operator import attrgetter

from edge.sensing.channels import AbsentChannelError, Binding, bind, find_bits
from edge.sensing.inputs import Sample
from edge.site.file import Site
from edge.site.signals import DigitalBit, RunningBit, Signal
from firmware_bridge.c37118.frames import Configuration, DataFrame

MAX_WAIT_S = 0.1  # for a stream that lags the others; past this it is left out of the alignment
CLOCK_STEP_S = 0.5  # a time stamp further back than this is a leap second or a reset clock, not a late frame
_BEHIND_S = 0.08  # so is a smaller step, once nothing newer has come for this long
_FRAMES_KEPT = 64  # covers MAX_WAIT_S at any reporting rate in use
_TIME_S = attrgetter("time_s")

_Arrival = tuple[float, float, DataFrame]  # its time stamp, when it came, and the frame


class _Stream:
    def __init__(self) -> None:
        self.arrivals: deque[_Arrival] = deque(maxlen=_FRAMES_KEPT)
        self.time_s = self.at = -math.inf  # of the last of them
        self.configuration: Configuration | None = None
        self.changes = 0
        self.interval_s = 0.0
        self.bindings: dict[int, Binding] = {}  # by place

    def append(self, frame: DataFrame, now: float) -> None:
        time_s = frame.soc + frame.fraction_s
        if self.arrivals and (back_s := self.time_s - time_s) >= 0:
            if back_s == 0 or (back_s < CLOCK_STEP_S and now - self.at < max(_BEHIND_S, 1.5 * self.interval_s)):
                return  # a duplicate, or overtaken
            self.arrivals.clear()
        self.time_s, self.at = time_s, now
        self.arrivals.append((time_s, now, frame))

    def advance(self, time_s: float) -> _Arrival:
        """The newest frame that is not after `time_s`. Older ones go, so only a clock step takes the time back."""
        limit = time_s + min(self.interval_s / 2, 0.002)  # time bases round the same instant differently
        while len(self.arrivals) > 1 and self.arrivals[1][0] <= limit:
            self.arrivals.popleft()
        return self.arrivals[0]


class Aligner:
    def __init__(self, site: Site) -> None:
        self._site = site
        self._streams = [_Stream() for _ in site.pmus]
        index = {pmu.name: i for i, pmu in enumerate(site.pmus)}
        # The meters come after the DERs, and no cycle waits for them.
        self._points = site.points
        self.stream_of = [None if point.pmu is None else index[point.pmu] for point in self._points]  # its `[[pmu]]`
        self._measuring = [each for i, each in enumerate(self._streams) if i in self.stream_of[: len(site.ders)]]
        self.starts_cycles = bool(self._measuring)
        self._stepping: list[_Stream] | None = None  # until the next frame comes
        self._bits: dict[DigitalBit, dict[int, list[tuple[int, int]]]] = {}  # and then by stream
        self.problems: list[str | None] = [None] * len(self._points)  # why its channels cannot be read
        self.frame_interval_s = 0.0  # between complete sets

    def take(self, pmu_index: int, frames: Sequence[DataFrame], now: float) -> None:
        stream, self._stepping = self._streams[pmu_index], None
        for frame in frames:
            if frame.configuration is not stream.configuration:
                self._configure(pmu_index, frame.configuration)
            stream.append(frame, now)

    def complete_s(self) -> float | None:
        """The newest time stamp that every stream worth waiting for has reached."""
        return min(map(_TIME_S, self._in_step()), default=None)

    def awaited(self) -> int | None:
        """The index of a stream without which the next set cannot be complete."""
        stream = min(reversed(self._in_step()), key=_TIME_S, default=None)
        return self._streams.index(stream) if stream else None

    def samples(self) -> list[Sample | None]:
        in_step, complete_s = set(self._in_step()), self.complete_s() or 0.0
        samples: list[Sample | None] = [None] * len(self._points)
        for stream in self._streams:
            if stream.arrivals:
                time_s, at, frame = stream.advance(complete_s if stream in in_step else math.inf)
                for place, binding in stream.bindings.items():
                    station, (volts, amperes) = frame.stations[binding.station], binding.phasors(frame)
                    hz, valid, synchronised = station.frequency_hz, station.data_valid, station.synchronised
                    samples[place] = Sample(time_s, at, volts, amperes, hz, valid, synchronised, stream.changes)
        return samples

    def signal(self, signal: Signal, since: float) -> bool | None:
        """A signal from the PMUs. Copies that disagree read off, but must not show a genset stopped."""
        assert signal.digital
        if not isinstance(signal, RunningBit):
            return self.digital(signal.digital, not signal.invert, since)
        stopped = self.digital(signal.digital, signal.invert, since)
        return None if stopped is None else not stopped

    def digital(self, bit: DigitalBit, wanted: bool, since: float) -> bool | None:
        """Whether every good copy of `bit` that arrived after `since` reads `wanted`. None if there is no copy."""
        copies = []
        for index, places in self._bits.get(bit, {}).items():
            stream = self._streams[index]
            if stream.at >= since:
                for station_index, position in places:
                    station = stream.arrivals[-1][2].stations[station_index]
                    if station.data_valid:
                        copies.append(bool(station.digitals[position // 16] >> position % 16 & 1) == wanted)
        return all(copies) if copies else None

    def lacks(self, bit: DigitalBit) -> bool:
        """Whether every stream that could carry `bit` has been heard, and none does."""
        candidates = [i for i, pmu in enumerate(self._site.pmus) if bit.pmu in (None, pmu.name)]
        return all(self._bits.get(bit, {}).get(i) == [] for i in candidates)

    def _in_step(self) -> list[_Stream]:
        """The streams that are still arriving, with time stamps near those of the others."""
        if self._stepping is None:
            heard = [stream for stream in self._measuring if stream.arrivals]
            latest = max([stream.at for stream in heard], default=0.0)
            live = [stream for stream in heard if latest - stream.at <= 2.5 * stream.interval_s]
            middle_s = sorted(map(_TIME_S, live))[len(live) // 2] if live else 0.0
            self._stepping = [each for each in live if abs(each.time_s - middle_s) <= MAX_WAIT_S + each.interval_s / 2]
        return self._stepping

    def _configure(self, pmu_index: int, configuration: Configuration) -> None:
        stream = self._streams[pmu_index]
        previous, stream.configuration = stream.configuration, configuration
        if configuration == previous:
            return
        stream.changes += previous is not None
        stream.interval_s = 1 / configuration.frames_per_s if configuration.frames_per_s > 0 else 0.0
        self.frame_interval_s = max([each.interval_s for each in self._measuring], default=0.0)
        stream.arrivals.clear()  # their channels may stand elsewhere
        stream.bindings.clear()
        for i, point in enumerate(self._points):
            if self.stream_of[i] == pmu_index:
                try:
                    stream.bindings[i], self.problems[i] = bind(point, configuration), None
                except AbsentChannelError as error:
                    self.problems[i] = str(error)
        for signal in self._site.signals:
            if signal.digital and signal.digital.pmu in (None, self._site.pmus[pmu_index].name):
                self._bits.setdefault(signal.digital, {})[pmu_index] = find_bits(signal.digital, configuration)
