"""When the controller moved the frequency or the voltage on purpose, so that a plot can name the dip."""

from collections.abc import Iterator

from edge.laws.probe import END_S, WAIT_S
from edge.site.events import EventName, Mode
from hil.report.charts import Interval
from hil.scenario.limits import STOPPED
from hil.verdict.outcome import Outcome

_COLOUR = "#6a3d9a"
_PROBE = "learns: {} moves frequency and voltage slightly, to learn how the inverters respond"
_BY_EVENT = {
    EventName.TRIAL: "test: {} moves the frequency, to see whether an unlisted source holds it",
    EventName.RESYNCING: "sync: {} brings the island into step with the far side",
    EventName.OVERLOAD: "overload: {} lets frequency and voltage give way, to spare the inverters",
    EventName.GENSET_LIMIT: "genset: {} moves the frequency, to keep a genset within its range",
    EventName.BATTERIES_FULL: "full: {} raises the frequency, to curtail PV",
    EventName.BATTERIES_LOW: "low: {} lets the frequency fall, to spare the batteries",
}


def own_moves(outcome: Outcome, who: str = "the controller") -> list[Interval]:
    spans = (*_probes(outcome), *_events(outcome))
    return [Interval(words.format(who), start_s, end_s, _COLOUR) for words, start_s, end_s in spans]


def _events(outcome: Outcome) -> Iterator[tuple[str, float, float]]:
    since: dict[tuple[EventName, str], float] = {}
    for change in outcome.changes:
        if change.kind == "raised" and change.name in _BY_EVENT:
            since.setdefault((EventName(change.name), change.der), change.time_s)
        elif change.kind == "cleared" or change.name == STOPPED:
            for key in [key for key in since if change.name == STOPPED or key == (change.name, change.der)]:
                yield _BY_EVENT[key[0]], since.pop(key), change.time_s
    for (name, _), start_s in since.items():
        yield _BY_EVENT[name], start_s, float(outcome.trace.time_s.max(initial=start_s))


def _probes(outcome: Outcome) -> Iterator[tuple[str, float, float]]:
    """The log does not have them. Each follows the first takeover of a process, and ends if that process does."""
    if not outcome.site.get("control", {}).get("options", {}).get("probe"):
        return
    modes = [(change.time_s, change.name) for change in outcome.changes if change.kind == "mode"]
    began_s = None
    for time_s, mode in (*modes, (float(outcome.trace.time_s.max(initial=0)), STOPPED)):
        if began_s is None and mode in (Mode.CONTROL, Mode.DEGRADED):
            began_s = time_s
        elif began_s is not None and mode == STOPPED:
            if time_s > began_s + WAIT_S:
                yield _PROBE, began_s + WAIT_S, min(began_s + END_S, time_s)
            began_s = None
