"""The bench's Modbus instruments, chosen and wired as a site file says. The plant file says how each one measures."""

from collections.abc import Iterator, Mapping
from pathlib import Path

from akooc._files.builtin import builtin_files
from akooc._files.tables import Tables
from edge.site.file import Site
from edge.site.meters import Genset, Measurement
from firmware_bridge.modbus.device import load_device
from firmware_bridge.modbus.meter_profile import load_meter_profile
from hil.devices.meters.settings import INVERTER, PMU
from hil.scenario.file import Scenario
from hil.validate.wiring import address_of, modbus_link, profile_name, stated_keys

_QUICKEST_S = 0.02  # of the bench's instruments


class Meters:
    """`measured` has the site's measurements, by the name of what the bench measures there. The DERs come first."""

    def __init__(self, site: Site, measured: Mapping[str, Measurement]) -> None:
        self._site, self._measured = site, measured
        self._place = {ours.meter: name for name, ours in reversed([*measured.items()]) if ours.meter}
        self.at = {self._place[each.name]: each for each in site.modbus_meters if each.name in self._place}

    def meter_tables(self, plain: Scenario, notes: list[str]) -> Tables:
        """A scenario's `[meters]`. `notes` gets what is taken on trust."""
        tie = {side for grid in plain.spec.grids for side in (grid.name, f"{grid.name} far")}  # it always has PMUs
        devices: Tables = {name: {"by": PMU} for name in (*plain.instruments, *self._measured) if name not in tie}
        claimed_s = {}  # the refresh times that only the site file tells
        for der, inverter in zip(self._site.ders, self._site.inverters(), strict=True):
            if der.measurement.own:
                devices[der.name] = {"by": INVERTER}
                if not stated_keys(plain.inverters, der.name) & {"refresh_s", "window_s"}:
                    claimed_s[der.name] = load_device(inverter, self._site.control.period_s).refresh_s
        for name, meter in self.at.items():
            true, profile = plain.instruments.get(name), profile_name(meter.profile, "meters")
            if true and true.by != INVERTER:
                profile = true.by
            elif profile not in builtin_files("meters"):
                file = Path(profile).name
                notes.append(
                    f"The plant file names no meter for {name}, so the signs and scales of {file} are trusted."
                )
            devices[name] = {"by": profile} | modbus_link(meter.url, (true or plain.meters).transport)
            claimed_s |= {name: meter.refresh_s} if meter.refresh_s else {}
        for name, refresh_s in claimed_s.items():
            if "refresh_s" not in stated_keys(plain.meters, name):
                devices[name]["refresh_s"] = max(refresh_s, _QUICKEST_S)
                notes.append(f"The plant file gives no refresh time for {name}, so it is taken to be {refresh_s:g} s.")
        for name, ours in self._measured.items():
            if ours.meter and (first := self._place[ours.meter]) != name:
                notes.append(f"{name} has the meter of {first}, which is taken to be wired there.")
        return {"der": devices} | ({"frequency": False} if plain.meters.frequency else {})

    def claims(self, bench: Scenario) -> list[Tables]:
        """A scenario's `[[site.meter]]`. The bench gives the addresses."""
        tables = []
        for name, meter in self.at.items():
            table = meter.model_dump(exclude={"name", "url", "unit"}, exclude_none=True)
            if profile_name(meter.profile, "meters") == bench.instruments[name].by:
                del table["profile"]
            tables.append({"name": name, "refresh_s": load_meter_profile(meter.profile).refresh_s} | table)
        return tables

    def on_bench(self, ours: Measurement) -> Tables:
        return ours.model_dump(exclude_defaults=True) | {"meter": self._place[ours.meter]} if ours.meter else {}

    def shows_running(self, genset: Genset) -> bool:
        """Its running bit is read from its own controller."""
        meter, bit = self.at.get(genset.name), genset.running and genset.running.modbus
        if not (meter and bit) or address_of(meter) != address_of(bit):
            return False
        profile = load_meter_profile(meter.profile)
        return bool(profile.breaker or profile.running)

    def left_out(self) -> Iterator[str]:
        for meter in self._site.modbus_meters:
            if meter.name not in self._place:
                yield f"Not tested: no measurement names the meter {meter.name}, so it was not on its link."
