"""The search for a source that the site file leaves out: long steps of all the inverters' droop lines together."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from edge.commissioning.findings import Finding, failed, skipped
from edge.commissioning.gensets import is_running
from edge.commissioning.source_verdict import PARTS, RULES, droops, judge_holds
from edge.commissioning.stepping import LEAST_STEP, MOST_STEP, REST_SAMPLES, STEP, Stepper, StopError, rooms
from edge.commissioning.traces import BLIND_S, read_signal, resolution
from edge.site.fleet import Floats
from edge.site.meters import AXES
from firmware_bridge.modbus.messages import Failure


class _CannotTestError(Exception):
    pass


class SourceTest(Stepper):
    def run(self, begins: Callable[[str], None]) -> list[Finding]:
        findings: list[Finding] = []
        try:
            with self._taking(range(len(self.trials))):
                for axis, name in enumerate(AXES):
                    try:
                        findings.append(self._test(axis, begins))
                    except _CannotTestError as why:
                        findings.append(skipped(name, f"no unlisted source was looked for: {why}"))
        except (StopError, Failure) as cause:
            findings.append(failed("sources", f"the test ended: {cause}", "try again under a steady load"))
        return findings

    def _test(self, axis: int, begins: Callable[[str], None]) -> Finding:
        """Rest and step in turn, until the verdict is clear of the load's own changes."""
        self._check_ours(axis, self._wires.now())
        steps = self._steps(axis)
        most, hold_s = RULES[axis].most_steps, PARTS * self._part_s(axis)
        begins(f"Looking for an unlisted source that holds the {AXES[axis]}, for up to {(2 * most + 1) * hold_s:.0f} s")
        for trial in self.trials:
            trial.taken_at = trial.stepped_at = self._wires.now()
        holds = [self._measure(axis, 0 * steps)]
        while True:
            begins(f"  Step {(len(holds) + 1) // 2} of at most {most}, of all inverters, takes {2 * hold_s:.0f} s")
            holds += [self._measure(axis, steps), self._measure(axis, 0 * steps)]
            if finding := judge_holds(self._site, axis, steps, self._unrounded(axis, steps, np.array(holds))):
                return finding

    def _part_s(self, axis: int) -> float:
        return max(RULES[axis].length * self._hold_s / PARTS, REST_SAMPLES * self._refresh_s)

    def _unrounded(self, axis: int, steps: Floats, holds: Floats) -> Floats:
        """Where a register's steps would hide the shift, the droop law gives it from the setpoint and the power."""
        site, droop = self._site, droops(self._site, axis)
        for i, (der, trial) in enumerate(zip(site.ders, self.trials, strict=True)):
            found = resolution(trial.traces[1 - axis])
            quantum = found.step_v / der.voltage_v if axis else found.step_hz / site.nominal_hz
            if quantum > droop[i] * abs(steps[i]) / 2:
                asked = steps[i] * (np.arange(len(holds)) % 2)
                holds[:, :, i, 0] = droop[i] * (asked[:, None] - holds[:, :, i, 1])
        return holds

    def _measure(self, axis: int, steps: Floats) -> list[list[Sequence[float]]]:
        """One hold. For each part of it and each DER, the quantity in per unit and the power in W or var."""
        site = self._site
        self._mark()

        def check(now: float) -> None:
            self._watch(now)
            self._check_ours(axis, now)

        parts: list[list[Sequence[float]]] = []
        for _ in range(PARTS):
            for trial in self.trials:
                trial.traces.forget()
            self._hold((steps * (1, 1j)[axis]).tolist(), self._part_s(axis), check)
            means = zip(site.ders, (trial.traces.means() for trial in self.trials), strict=True)
            parts.append(
                [(v / der.voltage_v, s.imag) if axis else (hz / site.nominal_hz, s.real) for der, (s, v, hz) in means]
            )
        return parts

    def _check_ours(self, axis: int, now: float) -> None:
        site = self._site
        reads = partial(read_signal, site, self.recorder.aligner, self._links.bits(now), now - BLIND_S)
        if why := site.control.why_unregulated(AXES[axis]):
            raise _CannotTestError(why)
        if site.permissive and not reads(site.permissive):
            raise _CannotTestError("the permissive does not say that the site is islanded")
        for genset in site.gensets:
            running = is_running(genset, reads(genset.running), self.recorder.genset_power(genset.name, now))
            if genset.may_hold[axis] and running is not False:
                raise _CannotTestError(genset.why_held(AXES[axis], bool(running)))
        if axis == 0 and any(der.droop.angle_rad for der in site.ders):
            raise _CannotTestError("an angle droop holds the frequency itself")

    def _steps(self, axis: int) -> Floats:
        """The steps in W or var that move every droop line alike.

        They go down if they can. A set then gains load, where a step up could drive it into reverse power.
        """
        ders, droop = self._site.ders, droops(self._site, axis)
        rating_va = np.array([1000 * der.rating_kva for der in ders])
        count = np.array([probe.steps[axis] or math.ulp(1.0) for probe in self._probes])
        each = [list(rooms(t.base, d, p))[axis] for t, d, p in zip(self.trials, ders, self._probes, strict=True)]
        for way in (-1, 1):
            room = np.minimum([of_der[way] for of_der in each], MOST_STEP * rating_va)
            if np.all(room >= np.maximum(count, LEAST_STEP * rating_va)):
                shift = min(RULES[axis].most_shift_pu, (droop * np.minimum(room, STEP * rating_va)).min())
                return np.asarray(way * count * np.maximum(1, np.floor(shift / droop / count + 1e-6)))
        raise _CannotTestError("the inverters' limits leave no room to move them all the same way")
