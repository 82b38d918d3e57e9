"""Why the control period is what it is."""

from edge.commissioning.findings import Finding, passed, warned
from edge.site.file import Site
from edge.site.period import CYCLES, SLOWEST_S, USUAL_S
from firmware_bridge.modbus.device import load_device
from firmware_bridge.modbus.meter_session import MeterSession


def check_period(site: Site, given: bool) -> Finding:
    """`given` says that the site file states it."""
    period_s = site.control.period_s
    meters = {meter.name: MeterSession(meter).refresh_s for meter in site.modbus_meters}
    times: list[tuple[float, str]] = []
    for der, inverter in zip(site.ders, site.inverters(), strict=True):
        device = load_device(inverter, period_s)
        times.append((device.reversion_s, f"the reversion time of {der.name}"))
        for point in filter(None, (der.measurement, der.frequency)):
            refresh_s = 0.0 if point.pmu else meters[point.meter] if point.meter else device.refresh_s
            times.append((refresh_s, f"the refresh time of {point.meter or der.name}"))
    (least_s, what), period = min(times), f"{1000 * period_s:g} ms"
    if given and 0 < least_s < period_s > SLOWEST_S:
        detail = f"{period}, as the site file gives, which is longer than {what}"
        return warned("period", detail, "leave out control.period_s, and it is chosen to suit the devices")
    reasons = (
        (given, "as the site file gives"),
        (period_s > max(USUAL_S, min(least_s / CYCLES, SLOWEST_S)) + 1e-6, "which a serial line needs for its traffic"),
        (not least_s, "as is usual with PMUs"),
        (least_s / CYCLES < USUAL_S, f"the shortest that is chosen, since {what} is only {least_s:g} s"),
        (least_s / CYCLES > SLOWEST_S, f"the longest that is chosen, since {what} is {least_s:g} s"),
    )
    why = next((why for holds, why in reasons if holds), f"about a third of {what}, which is {least_s:g} s")
    return passed("period", f"{period}, {why}")
