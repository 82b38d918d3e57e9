"""Why the control period is what it is."""

from edge.commissioning.findings import Finding, passed, warned
from edge.site.file import Site
from edge.site.period import CYCLES, SLOWEST_S, USUAL_S


def check_period(site: Site, given: bool) -> Finding:
    """`given` says that the site file states it."""
    period_s, (least_s, what) = site.control.period_s, site.quickest()
    period = f"{1000 * period_s:g} ms"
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
