"""Checks that only a PMU needs: its channels, and the order of their phases."""

import cmath
import math
from collections import Counter
from collections.abc import Sequence

import numpy as np

from edge.commissioning.findings import Finding, failed, passed, skipped, warned
from edge.commissioning.listen import Heard
from edge.commissioning.metering import LIGHT_LOAD, Metered, from_pmu, phases
from edge.sensing.channels import AbsentChannelError, Binding, bind
from edge.site.file import Der, Site
from edge.site.fleet import Phasors
from edge.site.meters import GensetMeter, Meter
from firmware_bridge.c37118.frames import DataFrame
from firmware_bridge.pmu.health import why_unusable

UNBALANCE = {"voltage": 0.1, "current": 0.45}  # negative over positive sequence; one dead phase gives 0.5
_TURN = cmath.rect(1, math.tau / 3)


def check_wiring(site: Site, place: Der | Meter, heard: Heard) -> tuple[list[Finding], Metered | None]:
    """With what the PMU measures there, if its channels can be read."""
    if not heard.frames:
        return [skipped("channels", f"the stream '{heard.pmu.name}' sent nothing")], None
    try:
        binding = bind(place.measurement, heard.configuration)
    except AbsentChannelError as error:
        return [failed("channels", str(error), "copy the names into its measurement; `akooc pmu` shows them")], None
    if (channels := _channels(site, place, heard, binding)).result == "fail":
        return [channels], None
    frames = [frame for frame in heard.frames if frame.stations[binding.station].data_valid]
    return [channels, _phase_order(place, binding, frames)], from_pmu(binding, frames)


def _channels(site: Site, place: Der | Meter, heard: Heard, binding: Binding) -> Finding:
    station, measurement = heard.configuration.stations[binding.station], place.measurement
    for kind, terms in (("voltage", binding.voltage), ("current", binding.current)):
        channels = [station.phasors[position] for position, _ in terms]
        if wrong := [channel.name for channel in channels if channel.kind != kind]:
            return failed(
                "channels", f"the PMU says that {wrong[0]} is no {kind}", f"name its {kind} channels as {kind}"
            )
        if len(set(channels)) < len(channels):
            return failed("channels", f"{kind} names one channel twice", "name phases A, B and C, once each")
    if station.nominal_hz != site.nominal_hz:
        detail = f"the PMU is set for {station.nominal_hz:g} Hz, and nominal_hz is {site.nominal_hz}"
        return failed("channels", detail, "correct whichever is wrong")
    whys = Counter(why_unusable(station, frame.stations[binding.station]) for frame in heard.frames)
    unusable = 1 - whys.pop(None, 0) / len(heard.frames)
    if unusable:
        why = whys.most_common(1)[0][0]
        fix = "check the VT fuses and test switches, and that the bus is live"
        volts = math.sqrt(3) * abs(heard.frames[-1].stations[binding.station].phasors[binding.voltage[0][0]])
        if abs(1000 * volts / place.voltage_v - 1) < 0.15:
            fix = "this looks like kilovolts; set the PMU to send volts"
        fix = fix if why == "dead input" else "read the PMU's own diagnostics, and take it out of test mode"
        return (failed if unusable > 0.1 else warned)("channels", f"{why}, in {unusable:.0%} of the frames", fix)
    names = ", ".join((*measurement.voltage, *measurement.current))
    if binding.current and not len(phases(binding.current, binding.station, heard.frames)):
        return failed("channels", "the PMU marks a current as absent", "switch that channel on in the PMU")
    return passed("channels", f"{names} of station {station.name}")


def _sequences(abc: Phasors) -> tuple[float, float]:
    """The mean size of the positive and of the negative sequence."""
    positive, negative = (float(abs(abc @ [1, turn, turn**2]).mean()) / 3 for turn in (_TURN, _TURN**2))
    return positive, negative


def _phase_order(place: Der | Meter, binding: Binding, frames: Sequence[DataFrame]) -> Finding:
    measurement, judged, problems = place.measurement, [], []
    rating_kva = place.rating_kva if isinstance(place, Der | GensetMeter) else math.inf
    least_a = LIGHT_LOAD * 1000 * rating_kva / (math.sqrt(3) * place.voltage_v) / measurement.current_ratio
    for kind, terms, names, least in (
        ("voltage", binding.voltage, measurement.voltage, 0.0),
        ("current", binding.current, measurement.current, least_a),
    ):
        if len(terms) == 3 and len(abc := phases(terms, binding.station, frames)) and abs(abc).mean() > least:
            positive, negative = _sequences(abc)
            judged.append(f"{kind} A-B-C, {negative / max(positive, 1e-9):.1%} unbalanced")
            if negative > UNBALANCE[kind] * positive:
                problems.append(_misordered(kind, names, abc))
    if problems:
        details, fixes = zip(*problems, strict=True)
        return failed("phase order", "; ".join(details), "; ".join(fixes))
    if judged:
        return passed("phase order", "; ".join(judged))
    return skipped("phase order", "the PMU sends one sequence only; a wrong order would show as a small value")


def _misordered(kind: str, names: Sequence[str], abc: Phasors) -> tuple[str, str]:
    def balanced(candidate: Phasors) -> bool:
        positive, negative = _sequences(candidate)
        return negative < 0.25 * positive

    sizes, transformer = abs(abc).mean(axis=0), "VT" if kind == "voltage" else "CT"
    if balanced(abc[:, [0, 2, 1]]):
        swapped = ", ".join(f'"{names[i]}"' for i in (0, 2, 1))
        return f"the {kind}s turn A-C-B", f"swap two {kind} leads, or set {kind} = [{swapped}]"
    if sizes.min() < 0.3 * np.median(sizes):
        name = names[int(sizes.argmin())]
        return f"{name} is all but dead", f"look for a blown fuse, an open lead or a shorted {transformer} on {name}"
    for phase, name in enumerate(names):
        if not balanced(abc) and balanced(abc * np.where(np.arange(3) == phase, -1, 1)):
            return f"{name} is inverted", f"swap the two leads of the {transformer} on {name}"
    listed = ", ".join(f"{name} {size:.4g}" for name, size in zip(names, sizes, strict=True))
    return f"the {kind}s are unbalanced: {listed}", f"check that they are one circuit's, with one {transformer} ratio"
