"""All the emulated PMUs of a run."""

import contextlib
import math
import time
from collections.abc import AsyncIterator, Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from akooc._files.errors import InputError
from akooc._files.hints import nearest
from edge.site.file import Site
from firmware_bridge.c37118.configuration import LONG_NAME_BYTES, fit_name
from firmware_bridge.pmu.source import PmuSource
from firmware_bridge.pmu.sources import StreamSource
from hil.devices.pmus.filters import M_FILTERS, Filter
from hil.devices.pmus.framer import Framer
from hil.devices.pmus.lockstep import MemoryTransport
from hil.devices.pmus.places import Places, place_tables, places
from hil.devices.pmus.servers import serve_stream
from hil.devices.pmus.settings import PmuBench, PmuDevice
from hil.devices.pmus.station import Station
from hil.devices.pmus.stream import BITS_PER_BYTE, Outbox, Stream
from hil.faults.base import Fault
from hil.plant.protocol import Plant, Terminals
from hil.plant.spec import PlantSpec

CONCENTRATOR = "concentrator"

_STATION_KEYS = {"noise", "frequency_noise_hz", "phases", "encoding", "quirks", "wiring", "concentrator", "station"}
_SLACK_S = 1e-9


@dataclass(slots=True)
class _Schedule:
    """Streams that measure at the same instants. A frame's stamp is the centre of its window."""

    rate: float
    window_s: float
    number: int  # of the next frame
    filter: Filter | None
    blocks_left: int  # that the filter takes before the next frame's last
    streams: list[Stream] = field(default_factory=list)

    @property
    def next_at(self) -> float:
        early_s = self.blocks_left * self.filter.block_s if self.filter else 0.0
        return self.number / self.rate + self.window_s / 2 - early_s


class PmuBank:
    """A `Bank`. `metered` names what is measured over Modbus, and so has no PMU."""

    def __init__(
        self,
        settings: PmuBench,
        spec: PlantSpec,
        plant: Plant,
        faults: Sequence[Fault],
        seed: int,
        metered: Collection[str] = (),
    ) -> None:
        if problems := list(pmu_problems(settings, spec)):
            raise InputError("\n".join(problems))
        self._nominal_hz, self._spec = spec.nominal_hz, spec
        self.frame_sent: Callable[[float], None] | None = None
        self.were_read = False  # a client has had data that it asked for
        self._plant, self._breakers = plant, (*spec.breakers, *spec.names("diesel"))
        self.with_running_bit = spec.names("diesel") if settings.running_bits else ()
        self._outbox = Outbox()
        self._now = 0.0
        self._epoch_is_due = self._news = False
        self._addresses: dict[str, dict[str, Any]] = {}
        self._places = Places(spec, [name for name in settings.also if name not in metered], plant)
        points = dict.fromkeys(spec.names("der")) | {place.name: place for place in self._places.all}
        devices = {name: settings.device(name) for name in points if name not in metered}
        groups: dict[tuple[str, str], list[Station]] = {}
        for index, name in enumerate(points):
            if (device := devices.get(name)) is None:
                continue
            key = _stream_key(name, device)
            together = (
                [n for n, d in devices.items() if d.station == device.station and _stream_key(n, d) == key]
                if device.station
                else []
            )
            groups.setdefault(key, []).append(Station(index, device, spec, faults, seed, points[name], together))
        self._stations = len(points)
        self.streams: list[Stream] = []
        for members in sorted(groups.values(), key=lambda members: members[0].device.concentrator):
            device = self._stream_device(settings, members)
            name = CONCENTRATOR if device.concentrator else members[0].name
            stream = Stream(name, device, Framer(device, members, spec.nominal_hz), self._outbox, faults, seed)
            _check_wire(stream)
            self.streams.append(stream)
        self._schedules: dict[tuple[float, float, str], _Schedule] = {}
        self._measure_at = 0.0
        self._plan(0.0)

    @property
    def next_at(self) -> float:
        due = self._outbox.next_at
        return due if due < self._measure_at else self._measure_at

    @property
    def connected(self) -> bool:
        return all(stream.switched_on for stream in self.streams)

    def advance(self, now: float) -> bool:
        """Say whether a client may have something to notice. Frames that have only set out are nothing."""
        self._now, self._news = now, False
        if self._measure_at <= now + _SLACK_S:
            if self._epoch_is_due:
                self._take_epoch_from_wall_clock(now)
            self._measure_at = math.inf
            for schedule in self._schedules.values():
                while (at := schedule.next_at) <= now + _SLACK_S:
                    self._measure(schedule, at)
                if at < self._measure_at:
                    self._measure_at = at
        if self._outbox.next_at > now + _SLACK_S:
            return self._news
        self.were_read = self.were_read or any(stream.switched_on for stream in self.streams)
        if self._outbox.deliver(now + _SLACK_S) and self.were_read and self.frame_sent:
            self.frame_sent(now)
        return True

    def retune(self, settings: PmuBench, now: float) -> None:
        """Take the `CHANGEABLE` settings anew. A new filter is silent until it has filled."""
        for stream in self.streams:
            for station in stream.framer.stations:
                station.device = settings.device(station.name)
            stream.device = self._stream_device(settings, stream.framer.stations)
        self._plan(now)

    def switch_off(self) -> None:
        """For good, in a run where nobody will listen."""
        self.streams = []
        self._plan(self._now)

    def lockstep_sources(self, site: Site) -> list[PmuSource]:
        """New connections, one for each of the site's streams. Any earlier ones end, as with their process."""
        streams = {stream.name: stream for stream in self.streams}
        for stream in self.streams:
            stream.peers.clear()
        for pmu in site.pmus:
            if pmu.name not in streams:
                raise InputError(f"site.pmu[{pmu.name}]: the bench has no such stream{nearest(pmu.name, streams)}")
        return [StreamSource(pmu, MemoryTransport(streams[pmu.name], lambda: self._now)) for pmu in site.pmus]

    @contextlib.asynccontextmanager
    async def serve(self, host: str, first_port: int, sync: Callable[[], float]) -> AsyncIterator[None]:
        async with contextlib.AsyncExitStack() as stack:
            stack.callback(self._addresses.clear)
            for offset, stream in enumerate(self.streams):
                server = serve_stream(stream, host, first_port and first_port + offset, sync)
                self._addresses[stream.name] = await stack.enter_async_context(server)
            self._epoch_is_due = True
            yield

    def measurements(self) -> dict[str, dict[str, Any]]:
        """A site file's `measurement` for each DER and then each other place, by name."""
        found = [(station, stream) for stream in self.streams for station in stream.framer.stations]
        return {
            station.name: {
                "pmu": stream.name,
                "station": fit_name(station.pmu, LONG_NAME_BYTES),
                "voltage": station.channel_names("voltage"),
                "current": station.channel_names("current"),
            }
            for station, stream in sorted(found, key=lambda each: each[0].index)
        }

    def site_tables(self) -> dict[str, Any]:
        pmus = []
        for offset, stream in enumerate(self.streams):
            address = self._addresses.get(stream.name) or _placeholder(stream, 4712 + offset)
            cfg3 = {"config_frame": 3} if stream.framer.needs_cfg3 else {}
            pmus.append({"name": stream.name, **address, "stream_id": stream.device.stream_id, **cfg3})
        measured, others = self.measurements(), self._places.all
        ders = [{"measurement": measured[name]} if name in measured else {} for name in self._spec.names("der")]
        tables = {"pmu": pmus} if pmus else {}
        tables |= {"der": ders, **place_tables(self._spec, others, [measured[place.name] for place in others])}
        gensets = {table["name"]: table for table in tables.get("genset", ())}
        for name in self.with_running_bit:
            gensets.setdefault(name, {"name": name})["running"] = {"digital": {"channel": name}}
        return tables | {"genset": list(gensets.values())} if gensets else tables

    def _stream_device(self, settings: PmuBench, members: Sequence[Station]) -> PmuDevice:
        """Whose rate, timing and link a stream has. One that several share waits for the slowest."""
        if members[0].device.concentrator:
            return settings.model_copy(update={"concentrator": True})
        hz = self._nominal_hz
        return max((each.device for each in members), key=lambda d: 1 / d.rate(hz) + d.window(hz) / 2 + d.latency_s)

    def _plan(self, now: float) -> None:
        old, self._schedules = self._schedules, {}
        for stream in self.streams:
            rate, window_s, kind = key = (
                stream.framer.rate,
                stream.device.window(self._nominal_hz),
                stream.device.filter,
            )
            if key in old:
                self._schedules[key] = old.pop(key)
                self._schedules[key].streams = []
            elif key not in self._schedules:
                first = math.ceil(rate * (now + window_s / 2) - _SLACK_S)  # the first with a whole window behind it
                filtered = None if kind == "mean" else Filter(kind, self._nominal_hz, rate, self._stations)
                self._schedules[key] = _Schedule(
                    rate, window_s, first, filtered, filtered.blocks - 1 if filtered else 0
                )
            self._schedules[key].streams.append(stream)
        self._measure_at = min((schedule.next_at for schedule in self._schedules.values()), default=math.inf)

    def _measure(self, schedule: _Schedule, at: float) -> None:
        plant = self._plant
        if filtered := schedule.filter:
            filtered.add(self._terminals(filtered.block_s))
            if schedule.blocks_left:
                schedule.blocks_left -= 1
                return
            schedule.blocks_left = min(filtered.blocks, round(1 / (schedule.rate * filtered.block_s))) - 1
        true = filtered.output() if filtered else self._terminals(schedule.window_s)
        truth = list(zip(true.voltage_v.tolist(), true.current_a.tolist(), true.frequency_hz.tolist(), strict=True))
        self._places.switch(truth)
        digitals: tuple[int, ...] = (int(not plant.grid_tied),)
        if self._breakers:
            bits = digitals[0] + sum(plant.closed(name) << bit for bit, name in enumerate(self._breakers, 1))
            digitals = tuple(bits >> shift & 0xFFFF for shift in range(0, len(self._breakers) + 1, 16))
        for stream in schedule.streams:
            self._news |= not stream.measure(schedule.number, at, truth, digitals)
        schedule.number += 1

    def _terminals(self, window_s: float) -> Terminals:
        """Without the points that were added for meters."""
        true, count = self._plant.terminals(window_s), self._stations
        if len(true.voltage_v) == count:
            return true
        return Terminals(true.voltage_v[:count], true.current_a[:count], true.frequency_hz[:count])

    def _take_epoch_from_wall_clock(self, now: float) -> None:
        """Time 0 gets the last stamp before it that lies on every stream's grid of frames."""
        self._epoch_is_due = False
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


def _placeholder(stream: Stream, port: int) -> dict[str, Any]:
    if stream.device.transport == "serial":
        return {"url": f"serial:///dev/ttyPMU{port}?baud={stream.device.baud}"}
    url = f"{stream.device.transport[:3]}://127.0.0.1:{port}"
    return {"url": url, "senders": ["127.0.0.1"]} if stream.spontaneous else {"url": url}


def pmu_problems(settings: PmuBench, spec: PlantSpec) -> Iterator[str]:
    names = [der.name for der in spec.ders]
    for key, device in {"pmus": settings, **{f"pmus.der.{name}": d for name, d in settings.der.items()}}.items():
        if (other := device.wiring.measures) and other not in names:
            yield f"{key}.wiring.measures: the plant has no DER '{other}'{nearest(other, names)}"
    rates = M_FILTERS[spec.nominal_hz]
    for key, device in {"pmus": settings, **{f"pmus.der.{n}": settings.device(n) for n in settings.der}}.items():
        if device.filter == "M" and device.rate(spec.nominal_hz) not in rates:
            yield f"{key}.frames_per_s: at {spec.nominal_hz} Hz, M class has a filter for {', '.join(map(str, rates))}"
    for key, device in {"pmus": settings, **{f"pmus.der.{n}": d for n, d in settings.der.items()}}.items():
        if device.filter != "mean" and device.window_s:
            yield f"{key}.window_s: the {device.filter}-class filter has its own length; leave the key out"
    elements = [element.name for element in (*spec.diesels, *spec.loads, *spec.grids)]
    for name in settings.also:
        if name not in elements:
            yield f"pmus.also: the plant has no diesel set, load or grid '{name}'{nearest(name, elements)}"
    names += [place.name for place in places(spec, settings.also)]
    for name, override in settings.der.items():
        if name not in names:
            yield f"pmus.der.{name}: the plant has no such DER{nearest(name, names)}"
        elif settings.device(name).concentrator:
            for key in sorted(override.model_fields_set - _STATION_KEYS):
                yield f"pmus.der.{name}.{key}: the concentrator sets this, unless you add concentrator = false"


def _check_wire(stream: Stream) -> None:
    size, rate, baud = stream.framer.codec.size, stream.framer.rate, stream.device.baud
    if stream.device.transport == "serial" and size * BITS_PER_BYTE * rate > baud:
        raise InputError(
            f"pmus: {stream.name} sends {size} bytes × {BITS_PER_BYTE} bits × {rate:g} frames/s = "
            f"{size * BITS_PER_BYTE * rate:g} bit/s, which {baud} baud cannot carry"
        )
