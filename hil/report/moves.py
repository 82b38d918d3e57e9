"""When the controller moved the frequency or the voltage on purpose, so that a plot can name the dip."""

from edge.laws.probe import END_S, WAIT_S
from edge.site.events import EventName, Mode
from hil.report.charts import Interval
from hil.scenario.limits import STOPPED
from hil.verdict.outcome import Outcome, periods

_COLOUR = "#6a3d9a"
_PROBE = "learns: {} moves frequency and voltage slightly, to learn how the inverters respond"
_BY_EVENT: dict[str, str] = {
    EventName.TRIAL: "test: {} moves the frequency, to see whether an unlisted source holds it",
    EventName.RESYNCING: "sync: {} brings the island into step with the far side",
    EventName.OVERLOAD: "overload: {} lets frequency and voltage give way, to spare the inverters",
    EventName.GENSET_LIMIT: "genset: {} moves the frequency, to keep a genset within its range",
    EventName.BATTERIES_FULL: "full: {} raises the frequency, to curtail PV",
    EventName.BATTERIES_LOW: "low: {} lets the frequency fall, to spare the batteries",
}


def own_moves(outcome: Outcome, who: str = "the controller") -> list[Interval]:
    log, last_s = periods(outcome.changes), float(outcome.trace.time_s.max(initial=0))
    moves = [(_BY_EVENT[change.name], change.time_s, end_s) for change, end_s in log if change.name in _BY_EVENT]
    # The log lacks the probe. It follows the first takeover of each process, and ends if that process does.
    if outcome.site.get("control", {}).get("options", {}).get("probe"):
        stops_s = [*(change.time_s for change, _ in log if change.name == STOPPED), last_s]
        takeovers_s = [change.time_s for change, _ in log if change.name in (Mode.CONTROL, Mode.DEGRADED)]
        for start_s, stop_s in zip([0.0, *stops_s], stops_s, strict=False):
            began_s = min((time_s for time_s in takeovers_s if time_s >= start_s), default=stop_s)
            moves += [(_PROBE, began_s + WAIT_S, min(began_s + END_S, stop_s))] * (began_s + WAIT_S < stop_s)
    return [
        Interval(words.format(who), start_s, min(end_s, last_s), _COLOUR, "move") for words, start_s, end_s in moves
    ]
