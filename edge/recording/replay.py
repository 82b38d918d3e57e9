"""Feeding recorded inputs to the controller, and comparing what comes out with what was recorded."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from akooc._files.errors import InputError
from akooc._files.text import printable
from akooc._files.toml import validate
from edge.cycle.controller import Controller
from edge.cycle.result import Cycle
from edge.recording.layout import Header, Row, SetpointRow, computed_row, inputs_of, orders_of
from edge.recording.reader import RecordedFile, Warn
from edge.site.file import Control, Site
from edge.site.laws import found_in, is_own, short_name
from firmware_bridge.modbus.inverters import Setpoint

TOLERANCE_PU = 1e-6  # of the rating: another processor rounds differently, and no register resolves this
_ON_DROOP = {"governor": "droop", "regulator": "droop"}

Change = Callable[[Mapping[str, Any]], Mapping[str, Any]]


@dataclass(slots=True)
class Stretch:
    """Consecutive cycles of one run. Each stretch is replayed by a fresh controller."""

    path: Path
    header: Header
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

    def as_recorded(self, cycle: Cycle) -> Iterable[Setpoint | SetpointRow | None]:
        """A replayed cycle's setpoints, in the precision of this recording's."""
        return cycle.setpoints if self.header.format == 1 else map(computed_row, cycle.setpoints)

    def compare(self, row: Row, cycle: Cycle) -> None:
        same = row.mode == cycle.mode and row.sent == cycle.sent
        for der, stored, replayed in zip(self.site.ders, row.ders, self.as_recorded(cycle), strict=True):
            if (recorded := stored.setpoint) is None or replayed is None:
                same &= recorded is None and replayed is None
                continue
            off_w, off_var = abs(recorded.p_w - replayed.p_w), abs(recorded.q_var - replayed.q_var)
            self.largest_w, self.largest_var = max(self.largest_w, off_w), max(self.largest_var, off_var)
            same &= math.hypot(off_w, off_var) <= TOLERANCE_PU * 1000 * der.rating_kva
        self.last = row
        self.with_setpoints += any(der.setpoint for der in row.ders)
        if not same:
            self.differing += 1
            self.first_difference = self.first_difference or row


@dataclass(frozen=True, slots=True)
class Step:
    stretch: Stretch
    recorded: Row
    replayed: Cycle
    file: RecordedFile


def replay(files: Iterable[RecordedFile], warn: Warn, change: Change = dict) -> Iterator[Step]:
    """Run every recorded cycle again. `change` may alter the recorded site's tables."""
    stretch = None
    for file in files:
        if (law := _own_law(file)) and not _named_law(file, change):
            raise InputError(
                f"{file.path}: it was recorded under a user's own law, and a recording may not choose what code runs. "
                f"If you trust it, add --law {printable(short_name(law))} where its module is; or add --law akooc"
            )
        site = recorded_site(file, change)
        for row in file.rows(warn):
            if (len(row.ders), len(row.signals)) != (len(site.ders), len(site.signals)):
                raise InputError(
                    f"{file.path}: cycle {row.cycle} has {len(row.ders)} DERs and {len(row.signals)} signals, "
                    f"but the site has {len(site.ders)} and {len(site.signals)}"
                )
            if not math.isfinite(row.now):
                raise InputError(f"{file.path}: cycle {row.cycle} has no valid time")
            expected = stretch.last.cycle + 1 if stretch and stretch.header.run == file.header.run else 0
            if stretch is None or expected == 0 or row.cycle != expected:
                missing = row.cycle - expected if row.cycle >= expected else row.cycle
                stretch, controller = Stretch(file.path, file.header, site, row, row, missing), Controller(site)
            if row is stretch.first or row.orders != stretch.last.orders:
                orders = orders_of(row.orders, site)
            cycle = controller.step(inputs_of(row, orders))
            stretch.compare(row, cycle)
            yield Step(stretch, row, cycle, file)


def recorded_site(file: RecordedFile, change: Change = dict) -> Site:
    """A user's own law is kept only if `change` names it, and is then looked for from the working folder."""
    tables = file.header.site
    if law := _own_law(file):
        named = _named_law(file, change)
        stand_in = {"law": named} if short_name(named) == short_name(law) else {"law": Control().law, "options": {}}
        tables = tables | {"control": tables["control"] | stand_in}
    if isinstance(control := tables.get("control"), dict) and "all_sources_listed" not in control:
        # A header has every default filled in, so this one is from a release that wrote without being told its sources,
        # and took each genset to be on droop.
        tables = tables | {"control": control | {"all_sources_listed": True}}
        if isinstance(gensets := tables.get("genset"), list):
            tables["genset"] = [_ON_DROOP | each if isinstance(each, dict) else each for each in gensets]
    site = validate(Site, change(tables), f"the site in {file.path}")
    if is_own(site.control.law) and site.control.law != _named_law(file, change):  # under another spelling of the key
        raise InputError(f"the site in {file.path}: control.law: a recording may not choose what code runs")
    control = site.control.model_copy(update={"law": found_in(Path(), site.control.law)})
    return site.model_copy(update={"control": control})


def _own_law(file: RecordedFile) -> str:
    """Empty if it was recorded under a built-in one."""
    return law if is_own(law := _law_in(file.header.site)) else ""


def _named_law(file: RecordedFile, change: Change) -> str:
    """The law that `change` sets, if it sets one."""
    return _law_in(change(file.header.site | {"control": {"law": ""}}))


def _law_in(tables: Mapping[str, Any]) -> str:
    control = tables.get("control")
    return str(control.get("law", "")) if isinstance(control, dict) else ""
