"""Feeding recorded inputs to the controller, and comparing what comes out with what was recorded."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from akooc._files.errors import InputError
from akooc._files.tables import with_settings
from akooc._files.text import printable
from akooc._files.toml import validate
from edge.cycle.controller import Controller
from edge.cycle.result import Cycle
from edge.recording.layout import Row, in_single_precision, inputs_of
from edge.recording.reader import RecordedFile, Warn
from edge.site.file import Control, Site
from edge.site.laws import found_in, is_own, short_name
from edge.site.orders import NO_ORDERS, restored
from firmware_bridge.modbus.inverters import Setpoint

TOLERANCE_PU = 1e-6  # of the rating: another processor rounds differently, and no register resolves this
_ON_DROOP = {"governor": "droop", "regulator": "droop"}

Settings = Mapping[str, Any]  # changes to the recorded site, by dotted key
_UNCHANGED: Settings = {}


@dataclass(slots=True)
class Stretch:
    """Consecutive cycles of one run. Each stretch is replayed by a fresh controller."""

    file: RecordedFile  # in which it begins
    site: Site
    first: Row
    last: Row
    missing_before: int  # cycles of this run between the previous stretch, or the start, and this one
    with_setpoints: int = 0  # cycles
    differing: int = 0
    first_difference: Row | None = None
    largest_w: float = 0.0
    largest_var: float = 0.0

    @property
    def from_start(self) -> bool:
        """Only then does the replay know all that the controller knew."""
        return self.first.cycle == 0

    def compare(self, step: "Step") -> None:
        row, cycle = step.recorded, step.replayed
        same = row.mode == cycle.mode and row.sent == cycle.sent
        for der, stored, replayed in zip(self.site.ders, row.ders, step.setpoints, strict=True):
            if (recorded := stored.setpoint) is None or replayed is None:
                same &= recorded is replayed
            elif recorded != replayed:
                off_w, off_var = abs(recorded.p_w - replayed.p_w), abs(recorded.q_var - replayed.q_var)
                self.largest_w, self.largest_var = max(self.largest_w, off_w), max(self.largest_var, off_var)
                same &= math.hypot(off_w, off_var) <= TOLERANCE_PU * 1000 * der.rating_kva
        self.last = row
        self.with_setpoints += any(der.setpoint for der in row.ders)
        if not same:
            self.differing += 1
            self.first_difference = self.first_difference or row


class Step(NamedTuple):
    file: RecordedFile
    stretch: Stretch
    recorded: Row
    replayed: Cycle
    setpoints: tuple[Setpoint | None, ...]  # the replayed ones, in the precision of the recorded ones


def replay(files: Iterable[RecordedFile], warn: Warn, settings: Settings = _UNCHANGED) -> Iterator[Step]:
    """Run every recorded cycle again."""
    stretch = None
    for file in files:
        if is_own(file.law) and not settings.get("control.law"):
            raise InputError(
                f"{file.path}: it was recorded under a user's own law, and a recording may not choose what code runs. "
                f"If you trust it, add --law {printable(short_name(file.law))} where its module is; or add --law akooc"
            )
        site = recorded_site(file, settings)
        ders, signals = len(site.ders), len(site.signals)
        for row in file.rows(warn):
            if (len(row.ders), len(row.signals)) != (ders, signals):
                raise InputError(
                    f"{file.path}: cycle {row.cycle} has {len(row.ders)} DERs and {len(row.signals)} signals, "
                    f"but the site has {ders} and {signals}"
                )
            if not math.isfinite(row.now):
                raise InputError(f"{file.path}: cycle {row.cycle} has no valid time")
            expected = stretch.last.cycle + 1 if stretch and stretch.file.header.run == file.header.run else 0
            if stretch is None or expected == 0 or row.cycle != expected:
                missing = row.cycle - expected if row.cycle >= expected else row.cycle
                stretch, controller = Stretch(file, site, row, row, missing), Controller(site)
            if row is stretch.first or row.orders != stretch.last.orders:
                kept = row.orders  # a changed site leaves out those that it would not allow
                orders = restored(site, kept.given, kept.serial, kept.origin)[0] if kept else NO_ORDERS
            cycle = controller.step(inputs_of(row, orders))
            setpoints = cycle.setpoints if file.header.format == 1 else map(in_single_precision, cycle.setpoints)
            step = Step(file, stretch, row, cycle, tuple(setpoints))
            stretch.compare(step)
            yield step


def recorded_site(file: RecordedFile, settings: Settings = _UNCHANGED) -> Site:
    """A user's own law is kept only if `settings` names it, and is then looked for from the working folder."""
    tables, origin = dict(file.header.site), f"the site in {file.path}"
    law = settings.get("control.law", Control().law if is_own(file.law) else file.law)
    if isinstance(control := tables.get("control"), dict):
        if short_name(str(law)) != short_name(file.law):
            control = control | {"law": law, "options": {}}  # they were the other law's
        # A header has every default filled in, so one without this key is from a release that wrote without being told
        # its sources, and took each genset to be on droop.
        if "all_sources_listed" not in control and isinstance(gensets := tables.get("genset"), list):
            tables["genset"] = [_ON_DROOP | each if isinstance(each, dict) else each for each in gensets]
        tables["control"] = {"all_sources_listed": True} | control
    site = validate(Site, with_settings(tables, settings), origin)
    if is_own(site.control.law) and site.control.law != settings.get("control.law"):  # the key was spelt another way
        raise InputError(f"{origin}: control.law: a recording may not choose what code runs")
    control = site.control.model_copy(update={"law": found_in(Path(), site.control.law)})
    return site.model_copy(update={"control": control})
