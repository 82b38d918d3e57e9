"""How much of an island's frequency and voltage is restored.

Restoring adds load, takes load off gensets and hides an overload from load shedding. So it gives way first. One
integrator undoes it in turn: the evening out of the voltages, then their mean, which sheds load, and last the
frequency. That goes only if the island as a whole is short, since the offsets see to one DER's P.

Orders go on only while the fullest DER has room, and go back once more than the evening out has been undone. No plan
could stand in for that: moving P makes Q circulate, and an inverter may be stuck.
"""

from statistics import fmean

from edge.allocation.course import PARTS, parts_unless
from edge.allocation.island import ROOM, Island
from edge.allocation.sharing import BY_ORDER, MUCH_Q
from edge.sensing.measured import Snapshot
from edge.sensing.monitor import Board
from edge.sensing.nameplate import clip
from edge.site import guards
from edge.site.events import EventName

FULL_LOAD = 0.98  # of a rating, above which restoring gives way; the rest allows for sensor error
RELIEF = 20.0  # parts a second, for a whole rating too much; so a tenth too much undoes the voltage in a second
PART = 0.1  # of a rating: about what undoing one part relieves the fullest DER of
ENOUGH = 1 / 3  # of an island, by droop. Fewer restore less, since they would take on the load of all the others


class Rise:
    """A meter's mean, or a PMU's filter, shows only a part of a jump at first, and that part may pass for a load step.

    To answer it pushes the quickest inverter out of step. So no setpoint is raised while a jump that is twice as large
    as it looks would be an overload.
    """

    def __init__(self, board: Board) -> None:
        self._guarded = guards.OVERLOADED.guard not in board.disabled
        self._before: list[float] = []

    def feared(self, loadings: list[float], seen: Snapshot) -> list[float]:
        weight, befores = seen.elapsed_s / (seen.elapsed_s + seen.refresh_s / 2), self._before or loadings
        self._before = [before + weight * (now - before) for now, before in zip(loadings, befores, strict=True)]
        return [self._guarded * max(now, 2 * now - before) for now, before in zip(loadings, befores, strict=True)]


def hold_for_a_jump(island: Island, loadings: list[float], feared: list[float]) -> None:
    """No setpoint moves further from home the way that the power flows."""
    now, most = (sum([each[der.index] * der.rating for der in island.members]) for each in (loadings, feared))
    if most <= max(FULL_LOAD * island.rating, now + (1 - ROOM) * island.rating):
        return

    def held(wanted: float, home: float, in_force: float, power: float) -> float:
        return min(wanted, max(home, in_force)) if power > 0 else max(wanted, min(home, in_force))

    for der in island.members:
        each = der.course.wanted, der.home, der.in_force, island.power
        der.course.wanted = complex(held(*[value.real for value in each]), held(*[value.imag for value in each]))


def give_way(island: Island, loading: float, reactive: float, board: Board) -> tuple[float, bool, tuple[float, ...]]:
    """A course's `allowed`, `overloaded` and `parts`, for the current and the Q of the fullest DER, of its rating.

    It sets the island's `spare`.
    """
    members, held, guarded = island.members, island.held, guards.OVERLOADED.guard not in board.disabled
    worst = guarded * loading - FULL_LOAD
    together = guarded * sum([abs(der.seen.power) for der in members]) / island.rating
    no_room = min(worst, together - BY_ORDER)
    quick = RELIEF * island.seconds
    slow = quick * island.haste**2  # it gives way more readily than it comes back
    steps = [-excess * (quick if excess > 0 else slow) for excess in (worst, no_room)]
    kept = 1.0 if reactive > MUCH_Q[0] else 2.0  # a lower mean voltage relieves only a DER that has much Q
    allowed = fmean([der.course.allowed for der in members])
    allowed = max(allowed + steps[0], min(allowed + steps[1], kept))
    most = clip(1 - RELIEF / 2 * (together - FULL_LOAD), 0.0, 1.0)  # a sudden overload is never answered as a step
    allowed = max(min(allowed, most * (1 if held[1] else PARTS)), float(held[0]))
    island.spare = PART * (allowed - (1 if held[1] else 2)) - worst
    frequency, *voltages = parts_unless(held, [clip(allowed - k, 0.0, most) for k in range(PARTS)])
    if any(der.room.left[1] < 1 for der in members):
        drained = (island.power.real - sum([der.room.sparing[1] for der in members])) / island.rating
        last = fmean([der.course.parts[0] for der in members])
        frequency = clip(last - drained * island.haste * island.seconds, 0.0, frequency)

    if worst > ROOM - FULL_LOAD and ((frequency < ROOM and not held[0]) or (voltages[0] < ROOM and not held[1])):
        board.report(EventName.OVERLOAD, detail="the DERs have no room, so frequency and voltage give way")
    for end, name in enumerate((EventName.BATTERIES_FULL, EventName.BATTERIES_LOW)):
        if all(der.room.left[end] < 1 for der in island.free):
            board.report(name)
    controlled = island.stiffness[0] / (island.stiffness[0] + island.left_out)
    return allowed, no_room > 0 or allowed < 1, (min(frequency, controlled / ENOUGH), *voltages)
