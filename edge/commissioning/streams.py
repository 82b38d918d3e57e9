"""Checks of a PMU stream as a whole: whether it comes, what it is, how fast and how late."""

from collections.abc import Iterator, Sequence

import numpy as np

from edge.commissioning.findings import REACHABILITY, Finding, failed, passed, skipped, warned
from edge.commissioning.listen import Heard
from edge.sensing.alignment import CLOCK_STEP_S, MAX_WAIT_S
from edge.site.file import Site
from edge.site.fleet import Floats

LOSS_WARNS, LOSS_FAILS = 0.02, 0.1
SLOW_S = 0.12  # from time stamp to arrival; beyond it control is noticeably slower
WRONG_CLOCK_S = 2.0  # no network is this slow, so a clock is off
_EPOCHS = {18: "GPS time", 37: "TAI"}  # seconds ahead of UTC


def check_stream(site: Site, heard: Heard, everyone: Sequence[Heard]) -> Iterator[Finding]:
    if heard.problem or not heard.frames:
        yield failed(REACHABILITY, heard.problem or "no frames", _reach_fix(heard))
        return
    yield passed(REACHABILITY, "it sends data")
    yield _identity(heard)
    yield _rate(site, heard)
    # The middle stream is the reference, so that this machine's own clock need not be right.
    ages = sorted((_age_s(other) for other in everyone if other.frames and not _unsynchronised(site, other)), key=abs)
    usual_s = sorted(ages)[len(ages) // 2] if len(ages) > 2 else ages[0] if ages else _age_s(heard)
    sync = _time_sync(site, heard, usual_s)
    yield _latency(site, heard, usual_s) if sync.result == "pass" else skipped("latency", "its clock cannot be trusted")
    yield sync


def _reach_fix(heard: Heard) -> str:
    if heard.pmu.senders:
        return "set the PMU to send to this machine and port, list its address in senders, and open the firewall"
    if heard.pmu.url.startswith("serial"):
        return "check the port's name and permissions, the baud rate, the cable, and stream_id"
    return "check url, stream_id and the firewall, and that the PMU has a connection to spare"


def _identity(heard: Heard) -> Finding:
    configuration = heard.configuration
    names = [station.name for station in configuration.stations]
    stations = ", ".join(names[:8]) + (f" and {len(names) - 8} more" if names[8:] else "")
    header = f"; {heard.header.strip()[:80]}" if heard.header and heard.header.strip() else ""
    return passed("identity", f"stream {configuration.stream_id}, with {stations}{header}")


def _stamps_s(heard: Heard) -> Floats:
    return np.array([frame.soc + frame.fraction_s for frame in heard.frames])


def _age_s(heard: Heard) -> float:
    return float(np.median(heard.arrived_s - _stamps_s(heard)))


def _rate(site: Site, heard: Heard) -> Finding:
    rate, period_s = heard.configuration.frames_per_s, site.control.period_s
    stamps_s = _stamps_s(heard)
    numbers = np.unique(np.rint((stamps_s - stamps_s[0]) * rate))
    lost = 1 - len(numbers) / (numbers[-1] - numbers[0] + 1)
    detail, faster = f"{rate:g} frames/s", f"set the PMU to at least {np.ceil(1 / period_s):g} frames/s"
    network = "look for a bad cable, a wrong duplex or baud setting, or a crowded link"
    if 1 / rate >= site.safety.stale_s:
        return failed("rate", f"{detail}, but data is stale after {site.safety.stale_s:g} s", faster)
    if heard.silent_s > CLOCK_STEP_S + 1 / rate:
        return failed("rate", f"{detail}, but nothing came in the last {heard.silent_s:.1f} s", network)
    if len(heard.frames) > 4 and len(numbers) == 1:
        return failed("rate", f"{detail}, but its time stamp stands still", "restart the PMU, and check its clock")
    if lost > LOSS_WARNS:
        return (failed if lost > LOSS_FAILS else warned)("rate", f"{detail}, of which {lost:.0%} were lost", network)
    if heard.skipped_bytes:
        return warned("rate", f"{detail}, with {heard.skipped_bytes} bytes that were in no good frame", network)
    if 1 / rate > period_s * 1.001:
        return warned("rate", f"{detail} is less than one for each cycle", f"{faster}, or lengthen control.period_s")
    return passed("rate", f"{detail}, {len(numbers)} heard, {lost:.0%} lost")


def _unsynchronised(site: Site, heard: Heard) -> list[str]:
    """The stations without time sync, of those that the site uses."""
    wanted = [der.measurement.station for der in site.ders if der.measurement.pmu == heard.pmu.name]
    used = {name.strip().casefold() for name in wanted if name}
    return [
        station.name
        for index, station in enumerate(heard.configuration.stations)
        if (not used or station.name.strip().casefold() in used)
        and any(not f.stations[index].synchronised for f in heard.frames)
    ]


def _time_sync(site: Site, heard: Heard, usual_s: float) -> Finding:
    if names := _unsynchronised(site, heard):
        fix = "check its GPS antenna or its IRIG-B or PTP source. Until then, its angles are not used"
        return failed("time sync", f"{', '.join(names)} reports that it is not synchronised", fix)
    ahead_s = usual_s - _age_s(heard)
    if ahead_s > CLOCK_STEP_S or ahead_s < -WRONG_CLOCK_S:
        way = "ahead of" if ahead_s > 0 else "behind"
        scale = "local time" if abs(ahead_s) > 899 and round(ahead_s) % 900 == 0 else _EPOCHS.get(round(ahead_s))
        fix = f"it seems to keep {scale}; set it to UTC" if scale else "give all PMUs one time source, set to UTC"
        return failed("time sync", f"it claims sync, but its clock is {abs(ahead_s):.1f} s {way} the others", fix)
    return passed("time sync", "synchronised")


def _latency(site: Site, heard: Heard, usual_s: float) -> Finding:
    ages_s = heard.arrived_s - _stamps_s(heard)
    age_s, jitter_s = _age_s(heard), float(np.ptp(np.percentile(ages_s, (5, 95))))
    spread = f"jitter {1000 * jitter_s:.0f} ms"
    fix = "use the P class, shorten a concentrator's wait, or shorten the path"
    if abs(age_s - usual_s) > MAX_WAIT_S:
        way = "later" if age_s > usual_s else "earlier"
        detail = f"its frames come {1000 * abs(age_s - usual_s):.0f} ms {way} than the others' of the same time stamp"
        detail += f", and the controller waits {1000 * MAX_WAIT_S:.0f} ms"
        return failed("latency", detail, f"{fix}; or its clock is off")
    if jitter_s > site.safety.stale_s:
        return failed("latency", f"{spread}, which is more than safety.stale_s", "give the PMUs a network of their own")
    if not -0.005 < age_s < WRONG_CLOCK_S:
        detail = f"unknown, as this machine's clock is {abs(age_s):.3f} s from the PMUs'; {spread}"
        return warned("latency", detail, "set this machine's clock by NTP to measure it. Control does not need that")
    detail = f"{1000 * age_s:.0f} ms from time stamp to arrival, by this machine's clock; {spread}"
    return warned("latency", detail, fix) if age_s > SLOW_S else passed("latency", detail)
