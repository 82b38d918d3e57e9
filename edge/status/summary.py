"""The controller's state as plain values: the body of /status.json, and the source of all the other views."""

import math
import time
from collections.abc import Callable
from importlib.metadata import version

from edge.cycle.result import Cycle
from edge.laws.lqr import Design
from edge.laws.margins import margins
from edge.recording.recorder import Recorder
from edge.site.events import Mode
from edge.site.file import Site
from edge.site.orders import Orders, Resync, spelled
from edge.status.advice import ADVICE
from edge.status.health import condition
from edge.status.learned import explain, step_responses
from edge.status.members import Members, hertz, number
from edge.status.members import Summary as Summary
from edge.status.tally import Moment, Tally, measured_ders, site_mean

FORMAT = 1

_MARGINS_EVERY_S = 2.0
_MARGINS_SHARE = 0.001  # of a core at most; their matrix decompositions grow with the cube of the fleet


class Summariser:
    def __init__(
        self, site: Site, tally: Tally, design: Callable[[], Design | None], recorder: Recorder | None
    ) -> None:
        self._site, self._members = site, Members(site)
        self._tally = tally
        self._design = design
        self._recorder = recorder
        self._version = version("akooc")
        self._margins: Summary | None = None
        self._margins_due_at = -math.inf

    def health(self, now: float) -> Summary:
        cycle, window = self._tally.latest, self._tally.window.copy()
        age_s = now - (cycle.inputs.now if cycle else self._tally.started_at)
        stale = age_s > max(1.0, 5 * self._site.control.period_s)
        seen = window[-1].observation if window else None
        found = condition(self._site, cycle, seen.island.tolist() if seen else [0] * len(self._site.ders))
        return found._asdict() | {
            "cycle_age_s": round(age_s, 3),
            "stale": stale,
            "healthy": found.healthy and not stale,
            "mode": (cycle.mode if cycle else Mode.WAITING).value,
        }

    def summary(self, now: float) -> Summary:
        site, tally, recorder = self._site, self._tally, self._recorder
        cycle, window = tally.latest, tally.window.copy()
        ders = measured_ders(window) or [None] * len(site.ders)
        mean = site_mean(ders, cycle)
        return {
            "format": FORMAT,
            "version": self._version,
            "site": site.name,
            "law": site.control.law,
            "nominal_hz": site.nominal_hz,
            "period_s": site.control.period_s,
            "uptime_s": round(now - tally.started_at, 1),
            **self.health(now),
            "trial": bool(cycle and cycle.trial),
            "mode_age_s": round(now - tally.mode_since, 1),
            "frequency_hz": number(hertz(site, mean.frequency)),
            "voltage_pu": number(mean.voltage_pu),
            "orders": orders_told(cycle.inputs.orders) if cycle else [],
            "resync": (cycle.resync if cycle else Resync.IDLE).value,
            **(self._members.summary(cycle, ders) if cycle else {"ders": [], "gensets": [], "meters": []}),
            "model": self._model(window[-1], now) if window else None,
            "recorder": recorder and {"problem": recorder.problem, "lost_cycles": recorder.lost_cycles},
            "events": [
                _told(event.name.value, event.der, event.detail, tally.since.get((event.name.value, event.der)), now)
                for event in (cycle.events if cycle else ())
            ],
            "recent": [
                {"kind": c.kind} | _told(c.name, c.der, c.detail, moment, now)
                for moment, c in reversed(tally.recent.copy())
            ],
        }

    def charts(self, now: float) -> Summary:
        """What only the page shows: rows of age, frequency and voltage, and each DER's learned step responses."""
        site, window = self._site, self._tally.window.copy()
        model = window[-1].proposal.model if window and window[-1].proposal else None
        trend = self._tally.trend.copy()
        return {
            "trend": [[round(now - at, 1), number(hertz(site, frequency)), number(pu)] for at, frequency, pu in trend],
            "responses": step_responses(model, site.control.period_s) if model else None,
        }

    def _model(self, cycle: Cycle, now: float) -> Summary | None:
        if (proposal := cycle.proposal) is None:
            return None
        if now >= self._margins_due_at:
            started_s = time.thread_time()
            self._margins = _margins(self._design())
            self._margins_due_at = now + max(_MARGINS_EVERY_S, (time.thread_time() - started_s) / _MARGINS_SHARE)
        names = [der.name for der in self._site.ders]
        errors = proposal.prediction_error, proposal.no_change_error, proposal.spectral_radius
        if self._margins is None and all(map(math.isnan, errors)):
            return None
        return {
            "learned": bool(proposal.learned),
            "prediction_error": number(proposal.prediction_error, 9),
            "no_change_error": number(proposal.no_change_error, 9),
            "spectral_radius": number(proposal.spectral_radius),
            "margins": self._margins,
            "findings": explain(proposal.model, names, self._site.control.period_s) if proposal.model else [],
        }


def orders_told(orders: Orders) -> list[Summary]:
    return [
        {"key": o.key, "value": o.value, "origin": o.origin, "text": f"{o.key}={spelled(o.value)}, from {o.origin}"}
        for o in orders.given
    ]


def _told(name: str, der: str, detail: str, moment: Moment | None, now: float) -> Summary:
    """An event, or a change of mode, which has no advice."""
    at, unix_s = moment or (now, time.time())
    told = {"name": name, "der": der, "detail": detail, "age_s": round(now - at, 1), "unix_s": round(unix_s, 3)}
    return told | (ADVICE[name]._asdict() if name in ADVICE else {})


def _margins(design: Design | None) -> Summary | None:
    if design is None or (found := margins(design.a, design.b, design.q, design.r, design.gain, design.s)) is None:
        return None
    return {name: number(getattr(found, name)) for name in ("gain_low", "gain_high", "phase_deg")}
