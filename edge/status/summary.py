"""The controller's state as plain values: the body of /status.json, and the source of all the other views."""

import json
import math
import time
from importlib.metadata import version

from edge.laws.margins import margins
from edge.laws.protocol import Law
from edge.recording.recorder import Recorder
from edge.site.events import Mode
from edge.site.file import Site
from edge.site.laws import is_own
from edge.site.orders import Orders, Resync, spelled
from edge.status.advice import ADVICE
from edge.status.health import condition
from edge.status.history import History, hertz
from edge.status.learned import explain, step_responses
from edge.status.members import Members, Summary, number

FORMAT = 1

_LEARNED_EVERY_S = 2.0
_LEARNED_SHARE = 0.0001  # of a core at most; the margins' matrix decompositions grow with the cube of the fleet

to_json = json.JSONEncoder(separators=(",", ":"), allow_nan=False, check_circular=False).encode


class Status:
    def __init__(self, site: Site, history: History, law: Law | None = None, recorder: Recorder | None = None) -> None:
        self._site, self.history, self._recorder = site, history, recorder
        self._law = None if is_own(site.control.law) else law
        self._members, self._version = Members(site), version("akooc")
        self._learned: Summary = {}
        self._responses = "null"  # as JSON
        self._learned_due_at = -math.inf

    def health(self, now: float) -> Summary:
        cycle, measured = self.history.latest, self.history.measured
        age_s = now - (cycle.inputs.now if cycle else self.history.started_at)
        stale = age_s > max(1.0, 5 * self._site.control.period_s)
        seen = measured.observation if measured else None
        found = condition(self._site, cycle, seen.island.tolist() if seen else [0] * len(self._site.ders))
        return found._asdict() | {
            "cycle_age_s": round(age_s, 3),
            "stale": stale,
            "healthy": found.healthy and not stale,
            "mode": cycle.mode if cycle else Mode.WAITING,
        }

    def summary(self, now: float) -> Summary:
        site, history, recorder, cycle = self._site, self.history, self._recorder, self.history.latest
        ders, mean = history.means()
        return {
            "format": FORMAT,
            "version": self._version,
            "site": site.name,
            "law": site.control.law,
            "nominal_hz": site.nominal_hz,
            "period_s": site.control.period_s,
            "uptime_s": round(now - history.started_at, 1),
            **self.health(now),
            "trial": bool(cycle and cycle.trial),
            "mode_age_s": round(now - history.mode_since, 1),
            "frequency_hz": number(hertz(site, mean.frequency)),
            "voltage_pu": number(mean.voltage_pu),
            "orders": orders_told(cycle.inputs.orders) if cycle else [],
            "resync": cycle.resync if cycle else Resync.IDLE,
            **(self._members.summary(cycle, ders) if cycle else {"ders": [], "gensets": [], "meters": []}),
            "model": self._model(now),
            "recorder": recorder and {"problem": recorder.problem, "lost_cycles": recorder.lost_cycles},
            "events": [
                _told(now, event.name, event.der, event.detail, *history.since[event.name, event.der])
                for event in (cycle.events if cycle else ())
            ],
            "recent": [
                {"kind": change.kind} | _told(now, change.name, change.der, change.detail, change.at, unix_s)
                for change, unix_s in reversed(history.recent)
            ],
        }

    def for_the_page(self, now: float) -> str:
        """JSON with the charts as well. They are most of it and change little, so they are kept as text."""
        status = to_json(self.summary(now))
        return f'{{"status":{status},"trend":[{",".join(self.history.trend)}],"responses":{self._responses}}}'

    def _model(self, now: float) -> Summary | None:
        if not (self.history.measured and (proposal := self.history.measured.proposal)):
            return None
        if now >= self._learned_due_at:
            began_s, model, period_s = time.thread_time(), self.history.model, self._site.control.period_s
            responses = step_responses(model, period_s) if model else None
            findings = [] if responses is None else explain(responses, [der.name for der in self._site.ders])
            self._learned, self._responses = {"margins": self._margins(), "findings": findings}, to_json(responses)
            self._learned_due_at = now + max(_LEARNED_EVERY_S, (time.thread_time() - began_s) / _LEARNED_SHARE)
        figures = {
            "prediction_error": number(proposal.prediction_error, 9),
            "no_change_error": number(proposal.no_change_error, 9),
            "spectral_radius": number(proposal.spectral_radius),
        }
        has_model = self._learned["margins"] or set(figures.values()) != {None}
        return {"learned": bool(proposal.learned)} | figures | self._learned if has_model else None

    def _margins(self) -> Summary | None:
        """Only the paper's laws have a design to take them from."""
        design = getattr(self._law, "design", None)
        found = design and margins(design.a, design.b, design.q, design.r, design.gain, design.s)
        return (
            {name: number(getattr(found, name)) for name in ("gain_low", "gain_high", "phase_deg")} if found else None
        )


def orders_told(orders: Orders) -> list[Summary]:
    return [
        {"key": o.key, "value": o.value, "origin": o.origin, "text": f"{o.key}={spelled(o.value)}, from {o.origin}"}
        for o in orders.given
    ]


def _told(now: float, name: str, der: str, detail: str, at: float, unix_s: float) -> Summary:
    """An event, or another change, which has no advice."""
    told = {"name": name, "der": der, "detail": detail, "age_s": round(now - at, 1), "unix_s": round(unix_s, 3)}
    return told | (ADVICE[name]._asdict() if name in ADVICE else {})
