"""What one cycle takes in and gives out. The recorder, the log and the status page see nothing else."""

from collections.abc import Callable

from edge.laws.protocol import Observation, Proposal
from edge.sensing.inputs import Inputs
from edge.sensing.meters import Metered
from edge.site.events import Event, Mode
from edge.site.orders import Resync
from firmware_bridge.modbus.inverters import Capability, Setpoint
from firmware_bridge.value import value


@value
class Cycle:
    inputs: Inputs
    mode: Mode
    reason: str
    events: tuple[Event, ...]  # all that hold now
    raised: tuple[Event, ...]  # since the last cycle
    cleared: tuple[Event, ...]
    observation: Observation | None  # None without usable data
    proposal: Proposal | None  # None if the law did not run
    setpoints: tuple[Setpoint | None, ...]  # after the limits; None for a DER that gets nothing
    sent: bool  # False if the setpoints were only computed, as in shadow mode
    resync: Resync = Resync.IDLE  # of the attempt numbered `inputs.orders.resync`
    trial: bool = False  # some setpoints are held back on purpose
    stated: tuple[Capability | None, ...] = ()  # what is believed of each inverter's limits and battery
    meters: tuple[Metered, ...] = ()  # screened, in the order of `Site.meters`
    running: tuple[bool | None, ...] = ()  # of each of the site's gensets; None if nothing shows it


Observer = Callable[[Cycle], None]  # called at the end of each cycle, so it must not block
