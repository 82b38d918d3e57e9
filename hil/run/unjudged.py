"""Why a run that went well may still have no verdict: something that it should have tested took no part in it."""

from collections.abc import Iterable

from hil.faults.base import Fault
from hil.faults.controller import ClockStep, ControllerFault
from hil.faults.inverter import InverterFault, RequestFault
from hil.plant.protocol import Trace
from hil.run.rig import Rig
from hil.scenario.file import Scenario
from hil.scenario.outside import Outside
from hil.simulators.adapter import ExternalPlant
from hil.verdict.limits import watched

NOT_APPLICABLE = "not applicable: "  # begins the error of a test that a batch lists as not tested

_METRICS_NEED = {"diesel_": "loading_pu", "load_voltage": "load_voltage_pu", "soc_": "soc_pct"}


def not_reported(what: Iterable[str]) -> str:
    return f"not judged: the simulator does not report {', '.join(dict.fromkeys(what))}. Add that to `Sample.others`"


def unreported(rig: Rig, trace: Trace) -> str | None:
    """Names what a limit is set on, and another simulator does not report."""
    scenario = rig.scenario
    if not isinstance(rig.plant, ExternalPlant):
        return None
    wanted: list[tuple[str, str | None, bool]]  # the quantity, where, and whether the DERs are meant
    wanted = [(band.quantity, band.at, band.at is None) for band in scenario.limits.bands]
    for metric in scenario.limits.metrics:
        wanted += [(quantity, None, False) for part, quantity in _METRICS_NEED.items() if part in metric]
    missing = []
    for quantity, at, of_ders in wanted:
        names = watched(trace, scenario.spec, quantity, of_ders).names
        if not names or at not in (None, *names):
            what = "p_kw and q_kvar" if quantity == "loading_pu" else quantity.removeprefix("load_")
            missing.append(f"the {what} of {at}" if at else f"any {what}")
    return not_reported(missing) if missing else None


def unplayable(scenario: Scenario, outside: Outside | None) -> str | None:
    """What the bench cannot do in real time, to this scenario's real devices or to an outside controller."""
    for fault in scenario.faults:
        of_firmware = isinstance(fault, InverterFault) and not isinstance(fault, RequestFault)
        if of_firmware and (hit := list(filter(fault.hits, scenario.real_inverters))):
            return f"the bench cannot play {fault.kind} in the real device of {hit[0]}"
        if outside and isinstance(fault, ClockStep):
            return "the bench cannot step the clock of an outside controller"
        if outside and isinstance(fault, ControllerFault) and not outside.command:
            return f"the bench cannot play {fault.kind} on a controller that it did not start; give it --command"
    if outside and scenario.orders:
        return "the bench cannot give an [[order]] to a controller that it did not start as its own"
    return None


def device_faults(scenario: Scenario) -> list[Fault]:
    return [fault for fault in scenario.faults if fault.where != "plant"]


def unfelt(rig: Rig) -> str | None:
    """A controller would pass a test of instruments that it does not read, and that would show nothing."""
    faults = device_faults(rig.scenario)
    for fault in faults:
        if fault.where == "meter":
            if any(map(fault.hits, rig.meters.read)):
                return None
        elif fault.where not in ("pmu", "link") or rig.pmus.were_read:
            return None
    return f"{NOT_APPLICABLE}the controller does not read the PMUs or meters that the faults strike" if faults else None


def unaddressed(rig: Rig) -> str | None:
    """Names the inverters to which a controller that the bench did not start sent no request at all."""
    if names := [name for name, address in rig.inverters.addresses.items() if not address.asked]:
        return f"not judged: the controller never addressed {', '.join(names)}. Compare its url and unit with site.toml"
    return None


def unwritten(rig: Rig, trace: Trace) -> str | None:
    """Names the inverters that it only read, though nothing in the scenario kept it from writing to them."""
    if any(expect.no_writes and expect.until_s is None for expect in rig.scenario.expectations):
        return None
    islanded, faults = trace.running & ~trace.tied, device_faults(rig.scenario)
    names = [
        name
        for k, (name, address) in enumerate(rig.inverters.addresses.items())
        if islanded[:, k].any() and not (address.written or any(fault.hits(name) for fault in faults))
    ]
    return f"not judged: the controller never wrote to {', '.join(names)}. Is it in shadow mode?" if names else None
