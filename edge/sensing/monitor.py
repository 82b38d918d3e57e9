"""What plays the rows of the table in `edge/site/guards.py`, and collects a cycle's events."""

import math

from edge.site.events import Event, EventName, Events
from edge.site.file import Site
from edge.site.guards import LASTING_S, LONGEST_WAIT_S, RETRY_S, Rule


class Backoff:
    """The one rule for trying again: a relapse waits until all has settled, and twice as long each further time.

    Trouble that stays away for a few such waits is forgotten.
    """

    def __init__(self, first_s: float) -> None:
        self._first_s = self.wait_s = first_s
        self.until = -math.inf

    def start(self, now: float) -> None:
        relapse = now - self.until < max(4 * self.wait_s, LASTING_S)
        self.wait_s = min(2 * max(self.wait_s, RETRY_S), LONGEST_WAIT_S) if relapse else self._first_s
        self.until = now + self.wait_s


class Board:
    """Every stage reports here, and the supervisor takes the events once in each cycle."""

    def __init__(self, site: Site) -> None:
        self.disabled, self.now = frozenset(site.safety.disabled_guards), 0.0
        self.gap_s = max(site.safety.stale_s, 2 * site.control.period_s)  # the most between two samples in a row
        self._events: list[Event] = []

    def report(self, name: EventName, subject: str = "", detail: str = "") -> None:
        self._events.append(Event(name, subject, detail))

    def take(self) -> Events:
        events, self._events = tuple(self._events), []
        return events


class Monitors:
    """Those of one device, or without a `subject` those of the site."""

    def __init__(self, board: Board, subject: str = "", polled: bool = False) -> None:
        """For a place that is `polled` over Modbus, all of a PMU's events become `meter-unusable`."""
        self._board, self._subject, self._polled = board, subject, polled
        self._differs: dict[
            Rule, tuple[float, float]
        ] = {}  # the first and the last time of a statistic against its state
        self._backoffs: dict[Rule, Backoff] = {}
        self.raised: dict[Rule, object] = {}  # with the value for the event's detail

    def wait_s(self, rule: Rule) -> float:
        return self._backoffs[rule].wait_s if rule in self._backoffs else rule.clear_s

    def check(self, rule: Rule, statistic: float, value: object = None, longer_s: float = 0.0) -> bool:
        """Say whether the row is raised. `value` goes into its detail, and `longer_s` adds to its time to raise."""
        if not (statistic > rule.limit or self.raised or self._differs) or rule.guard in self._board.disabled:
            return False
        over, raised, now = statistic > rule.limit, rule in self.raised, self._board.now
        since, last = self._differs.pop(rule, (now, now))
        if over and now - last > self._board.gap_s:
            since += now - last  # time that was not watched proves nothing
        if over == raised or now - since >= (rule.raise_s + longer_s if over else self.wait_s(rule)):
            if over and not raised and rule.backs_off:
                self._backoffs.setdefault(rule, Backoff(rule.clear_s)).start(now)
            raised = bool(over)
            self.raised.pop(rule, None)
        else:
            self._differs[rule] = since, now
        value = self.raised.setdefault(rule, value) if raised else None
        if raised and rule.event:
            event = EventName.METER_UNUSABLE if self._polled and rule.event.startswith("pmu-") else rule.event
            self._board.report(event, self._subject, rule.detail.format(value, wait=self.wait_s(rule)))
        return raised
