"""What a measured genset on droop needs of the frequency and the voltage to stay within its range."""

import math
from statistics import fmean
from typing import NamedTuple

from edge.allocation.island import ROOM, Island
from edge.sensing.meters import Metered
from edge.sensing.monitor import Board, Monitors
from edge.sensing.sources import STOPPED_PU
from edge.site import guards
from edge.site.events import Event, EventName
from edge.site.file import Site
from edge.site.meters import Genset

GIVE_WAY = 0.02  # of nominal frequency a second, for a whole rating out of range; 0.5 /s at a droop of 4 %
STEEPEST = 0.1  # pu; no governor's or regulator's droop is steeper


class Bound(NamedTuple):
    """On the speed of a target, in proportion to the room left. So the target slows near a limit, and turns back."""

    rank: int  # a higher one wins
    low: float = -math.inf
    high: float = math.inf
    cause: Event | None = None  # told while it keeps the target from its goal


LIGHT, FULL, HEAVY, REVERSE, REACH = range(5)


class GensetRange:
    def __init__(self, site: Site, genset: Genset, board: Board) -> None:
        self.place, self._board, self._rating = genset, board, 1000 * genset.rating_kva / site.base_va
        self._nominal = math.tau * site.nominal_hz
        self._monitors = Monitors(board, genset.name)
        self._load = self._q = math.nan
        self._stopped, self._refresh_s, self._risen_to = False, 0.0, 0.0
        self._lightest = math.inf  # its load, referred to nominal frequency, when it was first found light
        self._sound_at: float | None = None  # the target frequency when it was last measured plausibly

    def measure(self, metered: Metered) -> None:
        self._load, self._q = metered.p / self._rating, metered.q / self._rating
        self._stopped, self._refresh_s = metered.apparent < STOPPED_PU * self._rating, metered.refresh_s
        if self._monitors.check(guards.MISWIRED, -self._load) or math.isnan(self._load):
            self._load = math.nan
            self._board.report(
                EventName.METER_UNUSABLE, self.place.name, metered.problem or "its current looks reversed"
            )

    def frequency_bounds(self, island: Island, target: float) -> list[Bound]:
        genset, load, gain = self.place, self._load, GIVE_WAY * self._nominal
        if genset.governor != "droop" or self._stopped:
            self._lightest, self._sound_at, self._risen_to = math.inf, None, 0.0
            self._monitors.raised.pop(guards.LIGHT_LOAD, None)
            return []
        if self._sound_at is None or load > -guards.MISWIRED.limit:
            self._sound_at = target
        if math.isnan(load):  # its power depends on the frequency alone, so that goes back to where all was well
            back = (self._sound_at - target) / guards.CLEAR_S
            return [Bound(LIGHT, back, back)]
        above = load - genset.min_load_pct / 100 - (1 - ROOM) / 2
        if loading := load > self._risen_to + guards.UNMOVED.limit and guards.LIGHT_LOAD not in self._monitors.raised:
            self._risen_to = load  # a set that is taking up load by itself needs no help
        light = self._monitors.check(guards.LIGHT_LOAD, above < 0 and not loading, longer_s=self._refresh_s)
        # Lowering the frequency is an experiment. A set that is being unloaded does not follow, and is then let be.
        line = load + fmean([der.seen.frequency for der in island.members]) / self._nominal / STEEPEST
        self._lightest = line if self._lightest == math.inf or above > 0 else self._lightest
        unmoved = self._monitors.check(guards.UNMOVED, self._lightest - line, longer_s=2 * self._refresh_s)
        floor = (min(island.on_droop_alone[0], 0.0) - target) / guards.CLEAR_S if unmoved else -math.inf
        # A bound also slows a target that is far from it, which is no news.
        beyond, near = load - ROOM * genset.max_load_pct / 100, 1 - ROOM
        least = Event(EventName.GENSET_LIMIT, genset.name, "it is at its minimum load") if above < near else None
        most = Event(EventName.GENSET_LIMIT, genset.name, "it is at its greatest load") if beyond > -near else None
        return [
            Bound(LIGHT, high=max(gain * (above if light else max(above, 0.0)), floor), cause=least),
            Bound(HEAVY, low=gain * beyond, cause=most),
            Bound(REVERSE, high=max(2 * gain * (load - (1 - ROOM)), floor), cause=least),
        ]

    def voltage_room(self) -> tuple[float, float]:
        """How far the voltage may move before the set gives more than its rating, or absorbs."""
        if self.place.regulator != "droop" or self._stopped:
            return -math.inf, math.inf
        if math.isnan(self._load + self._q):
            return 0.0, 0.0
        return STEEPEST * (self._q - math.sqrt(max(ROOM**2 - self._load**2, 0.0))), STEEPEST * self._q
