"""All the emulated PMUs of a run."""

import math
import time
from collections.abc import AsyncIterator, Collection, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass, field
from typing import Any

from akooc._files.errors import InputError
from akooc._files.hints import nearest
from edge.site.file import Site
from firmware_bridge.c37118.configuration import LONG_NAME_BYTES, fit_name
from firmware_bridge.pmu.source import PmuSource
from firmware_bridge.pmu.sources import StreamSource
from hil.devices.context import Context, Place
from hil.devices.pmus.filters import Filter
from hil.devices.pmus.framer import Framer
from hil.devices.pmus.lockstep import MemoryTransport
from hil.devices.pmus.servers import serve_stream
from hil.devices.pmus.settings import PmuBench, PmuDevice
from hil.devices.pmus.station import Station, digital_channels
from hil.devices.pmus.stream import Peer, Stream
from hil.devices.timeline import Sync
from hil.plant.simulation import Simulation

CONCENTRATOR = "concentrator"


@dataclass(slots=True)
class _Sampling:
    """Streams that measure at the same instants. A frame's stamp is the centre of its window."""

    rate: float
    window_s: float
    first: int  # the number of the first frame with a whole window behind it
    number: int  # of the next frame; those before the first only fill the filter
    filter: Filter | None
    streams: list[Stream] = field(default_factory=list)


class PmuBank:
    def __init__(self, settings: PmuBench, context: Context, metered: Collection[str] = ()) -> None:
        """`metered` names what is measured over Modbus, and so has no PMU."""
        self._context, self._bits = context, list(digital_channels(context).values())
        self.delivered = False  # a client has been sent something, since this was last cleared
        groups: dict[tuple[str, str], list[tuple[Place, PmuDevice]]] = {}
        for place in (place for place in context.places if place.name not in metered):
            device = settings.device(place.name)
            groups.setdefault(_stream_key(place.name, device), []).append((place, device))
        self.streams: list[Stream] = []
        for members in sorted(groups.values(), key=lambda members: members[0][1].concentrator):
            stations = []
            for place, device in members:
                together = [other.name for other, its in members if device.station and its.station == device.station]
                stations.append(Station(place, device, together or [place.name], context))
            device = self._stream_device(settings, stations)
            name, port = CONCENTRATOR if device.concentrator else stations[0].name, 4712 + len(self.streams)
            stream = Stream(name, device, Framer(device, stations, context.spec.nominal_hz), context, self._deliver)
            stream.place(f"/dev/ttyPMU{port}" if device.transport == "serial" else f"127.0.0.1:{port}")  # until served
            self.streams.append(stream)
        self._samplings: dict[tuple[float, float, str], _Sampling] = {}
        self._plan(0.0)

    @property
    def connected(self) -> bool:
        return all(any(peer.asked_for_data for peer in stream.peers) for stream in self.streams)

    @property
    def were_read(self) -> bool:
        return any(stream.was_read for stream in self.streams)

    def retune(self, settings: PmuBench, now: float) -> None:
        """Take the `CHANGEABLE` settings anew. A new filter is silent until it has filled."""
        for stream in self.streams:
            for station in stream.framer.stations:
                station.device = settings.device(station.name)
            stream.device = self._stream_device(settings, stream.framer.stations)
        self._plan(now)

    def lockstep_sources(self, site: Site) -> list[PmuSource]:
        """New connections, one for each of the site's streams. Any earlier ones end, as with their process."""
        streams = {stream.name: stream for stream in self.streams}
        for stream in self.streams:
            stream.peers.clear()
        for pmu in site.pmus:
            if pmu.name not in streams:
                raise InputError(f"site.pmu[{pmu.name}]: the bench has no such stream{nearest(pmu.name, streams)}")
        return [StreamSource(pmu, MemoryTransport(streams[pmu.name], self._context.timeline)) for pmu in site.pmus]

    @asynccontextmanager
    async def serve(self, host: str, first_port: int, sync: Sync) -> AsyncIterator[None]:
        """Offer the streams on real sockets and serial lines. A `first_port` of 0 takes free ports."""
        async with AsyncExitStack() as stack:
            for offset, stream in enumerate(self.streams):
                await serve_stream(stack, stream, host, first_port and first_port + offset, sync)
            if self.streams:
                self._context.timeline.schedule(0.0, self._take_epoch_from_wall_clock)
            yield

    def measurements(self) -> dict[str, dict[str, Any]]:
        """A site file's `measurement` for each place, by name."""
        return {
            station.name: {
                "pmu": stream.name,
                "station": fit_name(station.pmu, LONG_NAME_BYTES),
                "voltage": station.channel_names("voltage"),
                "current": station.channel_names("current"),
            }
            for stream in self.streams
            for station in stream.framer.stations
        }

    def site_tables(self) -> list[dict[str, Any]]:
        """A site file's `[[pmu]]`."""
        return [
            {"name": stream.name, **stream.address, "stream_id": stream.device.stream_id}
            | ({"config_frame": 3} if stream.framer.needs_cfg3 else {})
            for stream in self.streams
        ]

    def _stream_device(self, settings: PmuBench, members: Sequence[Station]) -> PmuDevice:
        """Whose rate, timing and link a stream has. One that several share waits for the slowest."""
        if members[0].device.concentrator:
            return settings.model_copy(update={"concentrator": True})
        hz = self._context.spec.nominal_hz
        return max((each.device for each in members), key=lambda d: 1 / d.rate(hz) + d.window(hz) / 2 + d.latency_s)

    def _plan(self, now: float) -> None:
        hz, old, self._samplings = self._context.spec.nominal_hz, self._samplings, {}
        for earlier in old.values():
            earlier.streams = []  # which ends it, unless a stream still has its settings
        for stream in self.streams:
            rate, window_s, kind = key = stream.framer.rate, stream.device.window(hz), stream.device.filter
            if (sampling := self._samplings.get(key) or old.get(key)) is None:
                first = math.ceil(rate * (now + window_s / 2) - 1e-9)
                filtered = None if kind == "mean" else Filter(kind, hz, rate, len(self._context.places))
                filling = (filtered.blocks - 1) // filtered.new_blocks if filtered else 0
                sampling = _Sampling(rate, window_s, first, first - filling, filtered)
                self._await_frame(sampling)
            self._samplings[key] = sampling
            sampling.streams.append(stream)

    def _await_frame(self, sampling: _Sampling) -> None:
        ends_at = sampling.number / sampling.rate + sampling.window_s / 2
        self._context.timeline.schedule(ends_at, self._measure, sampling)

    def _measure(self, now: float, sampling: _Sampling) -> None:
        if not (sampling.streams and self._context.measuring):
            return
        if sampling.filter:
            sampling.filter.add(self._context.plant)
        if sampling.number >= sampling.first:
            self._send_frames(now, sampling)
        sampling.number += 1
        self._await_frame(sampling)

    def _send_frames(self, now: float, sampling: _Sampling) -> None:
        context, plant = self._context, self._context.plant
        truth = sampling.filter.output() if sampling.filter else plant.terminals(sampling.window_s).tolist()[0]
        # The far side is the near one while the breaker is closed, and dead until the grid is back.
        if context.places[-1].kind == "far" and isinstance(plant, Simulation) and not plant.grid_waits:
            truth[-1] = truth[-2] if plant.grid_tied else (0j, 0j, context.spec.nominal_hz)
        words = [0] * ((len(self._bits) + 15) // 16)
        for bit, is_on in enumerate(self._bits):
            words[bit // 16] |= is_on() << bit % 16
        digitals = tuple(words)
        for stream in sampling.streams:
            stream.measure(sampling.number, now, truth, digitals)

    def _deliver(self, now: float, peers: Sequence[Peer], data: bytes) -> None:
        for peer in peers:
            peer.send(data)
            self.delivered = True

    def _take_epoch_from_wall_clock(self, now: float) -> None:
        """Time 0 gets the last stamp before it that lies on every stream's grid of frames."""
        grid = math.gcd(*(max(1, round(stream.framer.rate)) for stream in self.streams))
        soc, ticks = divmod(math.floor((time.time() - now) * grid), grid)
        for stream in self.streams:
            stream.framer.set_epoch(soc, ticks / grid)


def _stream_key(name: str, device: PmuDevice) -> tuple[str, str]:
    """Equal for those that share a stream."""
    if device.concentrator:
        return "concentrator", ""
    if device.stream:
        return "stream", device.stream
    return ("station", device.station) if device.station else ("own", name)
