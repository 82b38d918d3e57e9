"""Where the allocator steers one DER. Those of one island have the same target and parts."""

from dataclasses import dataclass, field

from edge.sensing.nameplate import Pair
from edge.site.orders import Orders

PARTS = 3  # that can be restored: the frequency, the mean voltage, and each DER's own voltage


@dataclass(slots=True)
class Course:
    target: Pair = (0.0, 0.0)  # the frequency in rad/s and the voltage, from nominal
    # For each axis, the orders under which its target began, for as long as it is on its first way to their goal.
    starting: list[Orders | None] = field(default_factory=lambda: [None, None])
    shift: float = 0.0  # of that frequency, which holds islands apart or is a trial's nudge
    offset: float = 0.0  # the active power that it carries on top of what the law gives it
    allowed: float = PARTS  # how many of the parts the ratings allow
    parts: tuple[float, ...] = (1.0,) * PARTS  # how much of each is restored
    restoring: bool = False  # its frequency, mostly, and toward a target that stands still
    overloaded: bool = False  # its island has no room
    let_go: bool = False  # in that overload, since it does not come down to droop alone
    wanted: complex = 0j  # the setpoint, before the limits

    @property
    def aim(self) -> Pair:
        return self.target[0] + self.shift, self.target[1]


def parts_unless(held: tuple[bool, bool], parts: list[float]) -> tuple[float, ...]:
    """Nothing is restored of an axis that is held."""
    return parts[0] * (not held[0]), parts[1] * (not held[1]), parts[2] * (not held[1])
