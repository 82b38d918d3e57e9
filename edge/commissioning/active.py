"""The active test on real links, and what is made of it."""

import math
import signal
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace

from edge.commissioning.balance import check_balance
from edge.commissioning.findings import Finding, any_failed, failed, passed, skipped, warned
from edge.commissioning.source_test import SourceTest
from edge.commissioning.step_fit import Estimate, Response, fit
from edge.commissioning.stepping import LONGEST_REVERSION_S, StepTest, Trial, Wires
from edge.site.file import Der, Site
from firmware_bridge.modbus.links import Links
from firmware_bridge.modbus.probe import TIMEOUT_S, Probe, asking
from firmware_bridge.modbus.profile import load_profile
from firmware_bridge.pmu.sources import open_source

OFF, FAR_OFF = 0.1, 0.25  # of a scale or a droop, beyond its error
DEAF = 0.2  # a smaller scale is no response
LEFT = 0.5  # of a step: if more still acts, the timer has not fired
JUMP = 0.03  # of the rating
SLOW_S = 1.0  # of delay and lag together
_ENDING = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGQUIT)
_KEYS = (("P", "frequency"), ("Q", "voltage"))


@contextmanager
def real_wires(site: Site) -> Iterator[Wires]:
    """Meanwhile signals only set a flag, so that none can cut the restoring short."""
    interrupted, opened = threading.Event(), list[Links]()

    def open_links(site: Site) -> Links:
        opened[:] = [Links(site.buses())]
        return opened[0]

    with ExitStack() as stack:
        for number in _ENDING:
            stack.callback(signal.signal, number, signal.signal(number, lambda *_: interrupted.set()))
        yield Wires(
            time.monotonic,
            lambda span_s: opened[0].sleep(span_s) if opened else time.sleep(span_s),  # links work while it sleeps
            [stack.enter_context(closing(open_source(pmu))) for pmu in site.pmus],
            open_links,
            lambda device: asking(device, TIMEOUT_S, []),
            interrupted.is_set,
        )


def active_findings(
    site: Site, wires: Wires, probes: Sequence[Probe], hold_s: float, begins: Callable[[str], None]
) -> dict[str, list[Finding]]:
    """Step each inverter, and then all together if each has shown that it obeys."""
    each = StepTest(site, wires, probes, hold_s)
    each.run(begins)
    findings = {
        f"inverter {der.name}": list(judge_trial(site, der, trial))
        for der, trial in zip(site.ders, each.trials, strict=True)
    }
    findings["site"] = [check_balance(each)] if each.recorder.gensets else []
    failures = any(map(any_failed, findings.values()))
    if failures or wires.interrupted() or any(trial.skipped for trial in each.trials):
        findings["site"].append(skipped("sources", "none was looked for, since that needs every inverter's step"))
        return findings
    together = SourceTest(site, wires, probes, hold_s)
    findings["site"] += together.run(begins)
    for der, trial in zip(site.ders, together.trials, strict=True):
        if trial.unrestored:
            findings[f"inverter {der.name}"].append(_unrestored(trial))
    return findings


def judge_trial(site: Site, der: Der, trial: Trial) -> Iterator[Finding]:
    if trial.skipped:
        yield skipped("step", trial.skipped)
    elif trial.stopped and trial.expired_at < math.inf:
        fix = 'if it has faulted, clear that, and set its watchdog to revert or state silence = "trip" in its profile'
        yield failed("timer", f"the test ended after its setpoints had stopped: {trial.stopped}", fix)
    elif trial.stopped:
        fix = "if the load was steady, check the sign, unit and scale of the profile's setpoint, and the fallback"
        when = "in the step" if trial.stepped_at < math.inf else "before the step"
        detail = f"the test ended {when}: {trial.stopped}"
        yield failed("step", detail, fix if "moved" in trial.stopped else "try again")
    elif len({s.power_va for s in trial.traces.power}) == len({s.voltage_v for s in trial.traces.voltage}) == 1:
        yield failed("step", "its measurement never changed", "it is frozen, or else the inverter does not follow")
    else:
        commands, responses = load_profile(der.inverter.profile).setpoint, []
        for axis, step in enumerate((trial.step.real, trial.step.imag)):
            if step:
                through_droop = bool(commands and (commands.frequency, commands.voltage)[axis])
                response = fit(trial, site, der, axis, through_droop)
                responses.append(response)
                yield _judge(site, der, axis, step, trial.returned_at - trial.stepped_at, response)
            else:
                yield skipped(f"{_KEYS[axis][0]} step", "its limits leave no room for one")
        yield _timer(responses)
    if trial.unrestored:
        yield _unrestored(trial)
    elif trial.taken_at < math.inf:
        yield passed("restored", "its setpoints and settings were put back")


def _unrestored(trial: Trial) -> Finding:
    fix = "see on the inverter itself that remote control is off, and that its own setpoints are in force"
    return failed("restored", f"it could not be put back as it was: {trial.unrestored}", fix)


def _timer(responses: Sequence[Response]) -> Finding:
    """By what the inverter did, since its registers may say that it has reverted when it has not."""
    if not any(response.left for response in responses):
        return skipped("timer", f"its profile states none that fires within {LONGEST_REVERSION_S:g} s")
    lefts = [r.left for r in responses if r.left and abs(r.scale.value) > DEAF + r.scale.error]
    if any(left.value - left.error > LEFT for left in lefts):
        fix = 'switch its timer on, or state what it does in the profile: fed_by_reads, or silence = "hold"'
        return failed("timer", "it kept a step after its setpoints had stopped for longer than its timer", fix)
    if any(left.value + left.error < LEFT for left in lefts):
        return passed("timer", "it went back to its own setpoints when they stopped")
    fix = "check again under a steady load, with more --seconds"
    return warned("timer", "the step did not show clearly enough to see it fire", fix)


def _judge(site: Site, der: Der, axis: int, step: float, hold_s: float, response: Response) -> Finding:
    (name, quantity), (scale, delay, lag, droop, jump, _, coarse) = _KEYS[axis], response
    site_pct = 100 * der.droop_pu(site.nominal_hz)[axis]
    check, timed = f"{name} step", abs(scale.value) > DEAF + scale.error and max(delay.error, lag.error) < hold_s / 10
    measured = {"scale": scale} | ({"delay_s": delay, "lag_s": lag} if timed else {})
    words = [f"scale {scale.value:+.2f} ± {scale.error:.2f}"]
    if timed:
        words.append(f"delay {1000 * delay.value:.0f} ± {1000 * delay.error:.0f} ms")
        words.append(f"lag {1000 * lag.value:.0f} ± {1000 * lag.error:.0f} ms")
    if droop:
        measured["droop_pct"] = pct = Estimate(site_pct * droop.value, site_pct * droop.error)
        words.append(f"droop {pct.value:.3g} ± {pct.error:.2g} %")
    else:
        words.append("taking the site file's droop, which could not be measured")
    detail = f"{step / 1000:+.3g} {('kW', 'kvar')[axis]}: {', '.join(words)}"
    longer = "check again under a steady load, with more --seconds"
    profile = f"the profile's {name} or {quantity} setpoint"
    rescale = f"multiply the scale of {profile} by {scale.value:.2g}" + ("" if droop else ", or correct the droop")
    if scale.error > FAR_OFF * abs(scale.value):
        rescale = f"look up the sign and scale of {profile}; the figure is too noisy to use, so {longer}"
    set_droop = f"set the {quantity} droop to {site_pct * (droop.value if droop else 1):.3g} %; it is {site_pct:.3g} %"
    scale_off, droop_off = (abs(each.value - 1) - each.error if each else 0.0 for each in (scale, droop))
    jumped = abs(jump) > JUMP + scale.error * abs(step) / (1000 * der.rating_kva)
    slow = timed and delay.value + lag.value - delay.error > SLOW_S
    verdicts = (
        (scale.value + scale.error < -DEAF, failed, f"its sign is wrong: change invert on {profile}"),
        (abs(scale.value) + scale.error < DEAF, failed, f"it does not follow: check its mode, and {profile}"),
        (timed and delay.value + 2 * lag.value > hold_s, warned, f"it had not settled: {longer}"),
        (scale_off > FAR_OFF, failed, rescale),
        (droop_off > FAR_OFF, failed, set_droop),
        (scale.error > FAR_OFF and coarse, warned, f"its {quantity} is read too coarsely to judge: use a finer meter"),
        (scale.error > FAR_OFF, warned, f"that is too noisy to judge: {longer}"),
        (scale_off > OFF, warned, rescale),
        (droop_off > OFF, warned, set_droop),
        (jumped, warned, f"taking control moved it by {100 * jump:+.0f} % of its rating: check the fallback"),
        (slow, warned, "that is slow: look for a ramp or a filter to shorten"),
    )
    finding = next((make(check, detail, fix) for holds, make, fix in verdicts if holds), passed(check, detail))
    return replace(finding, measured={key: each._asdict() for key, each in measured.items()})
