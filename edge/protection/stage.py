"""The second stage: does the site answer what is sent, and is the result calm and within the ratings?"""

from dataclasses import replace
from typing import NamedTuple

from edge.protection.authority import AuthorityMonitor, Overrule
from edge.protection.oscillation import OscillationMonitor
from edge.protection.response import ResponseMonitor
from edge.sensing.debounce import Debounce
from edge.sensing.inputs import Sent
from edge.sensing.stage import Sensed
from edge.site.events import Event, EventName, Events
from edge.site.file import Site
from edge.site.fleet import Flags, Floats


class Findings(NamedTuple):
    controlled: Flags  # the DERs that the law may move
    disobedient: Flags  # those that are to be released at once
    gain: Floats  # what these make of a setpoint, in a row of P and Q
    overrule: Overrule
    events: Events


class Protection:
    def __init__(self, site: Site) -> None:
        self._names, overload = [der.name for der in site.ders], site.guards().overload
        self._oscillation, self._response = OscillationMonitor(site), ResponseMonitor(site)
        self._authority, self._base_va = AuthorityMonitor(site), site.base_va
        self._near_w = [site.guards().response.near_limit * 1000 * der.rating_kva for der in site.ders]
        self._most = (overload.told * site.fleet().rating).tolist()
        self._over = [Debounce(overload.told_s, 0) for _ in site.ders]

    def judge(self, sensed: Sensed, sent: Sent) -> Findings:
        now, snapshot, response = sensed.inputs.now, sensed.snapshot, self._response
        events = self._oscillation.check(now, snapshot, sent.controlling, sensed.events)
        if snapshot:
            judged = (sensed.engaged & sensed.in_sight).tolist() if sent.controlling else [False] * len(self._names)
            powers = snapshot.power.tolist()
            for i, status in enumerate(sensed.inputs.inverters):
                if stated := status.capability:  # at its battery's limit, an inverter rightly leaves its droop
                    watts, near = powers[i].real * self._base_va, self._near_w[i]
                    if not near - stated.charge_w < watts < stated.discharge_w - near:
                        judged[i] = False
            response.update(now, snapshot, sensed.in_force, judged, not sent.controlling and bool(sensed.engaged.any()))
            for name, flag, most, power in zip(self._names, self._over, self._most, powers, strict=True):
                if flag.update(now, abs(power) > most):
                    events += (Event(EventName.OVERLOAD, name, "it is above its rating"),)
        disobedient, verdicts = response.released(now)
        if verdicts and not (sensed.available & ~disobedient).any():
            verdicts += (Event(EventName.NO_INVERTERS, detail="no inverter obeys its setpoints"),)
        controlled = sensed.available & sensed.in_sight & ~(disobedient | sensed.unsure)
        steering = controlled
        if course := sent.course:  # it moves power from DER to DER, which says nothing of who holds the island
            sent, steering = (
                replace(sent, power=sent.power - course.offset),
                controlled & ~(course.withdrawn | course.proven),
            )
        overrule = self._authority.judge(sensed, sent, steering)
        return Findings(controlled, disobedient, response.gain, overrule, events + verdicts + overrule.events)
