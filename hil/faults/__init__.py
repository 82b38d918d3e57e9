"""The faults that a scenario can declare, by kind."""

from hil.faults import controller, inverter, link, meter, plant, pmu, setting
from hil.faults.base import Fault

KINDS: dict[str, type[Fault]] = {
    fault.model_fields["kind"].default: fault
    for module in (pmu, link, meter, inverter, plant, setting, controller)
    for fault in vars(module).values()
    if isinstance(fault, type) and issubclass(fault, Fault) and not fault.model_fields["kind"].is_required()
}
