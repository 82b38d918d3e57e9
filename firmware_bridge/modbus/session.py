"""What is said to one inverter, and what is known of it. `Unit` decides when.

Each connection or line waits by itself, so a silent inverter delays only those that share its line. All waiting is on
the monotonic clock, and no request is repeated.

- Setpoints: Only the newest is kept, and it is sent once. It is dropped after one and a half periods (at least 50 ms,
  and at most 0.25 s more than the device's pace). A value beyond its register's range saturates; one that is not
  finite is never sent. Offers are dropped while the device says that it does not form the grid.
- Writes: Start-up writes and heartbeats go out only with setpoints. Shadow mode writes nothing, and a stalled
  controller lets the inverters revert.
- Readings: P, Q, frequency, voltage, state and the setpoint in force are read every 0.11 to 0.15 s, straight after a
  setpoint.
- Replies: The unit, function, length and a write's echo are checked. A late reply on TCP is told by its number, and an
  RS-485 adapter's echo is discarded. After a timeout on RTU the unit is left alone for 0.15 s, the line is drained, and
  a read comes before the next write.
- Connections: An unanswered write resets the connection, so that no old setpoint queues in it. Reads go on for 4 s
  first, since some devices ignore the start of each connection. After 4 s without a good reply the name is looked up
  again.
- Offline: After 0.18 s of nothing but timeouts, resets or refusals; never for one lost reply, unless that held up a
  gateway. On a connection of its own it is still written to until its timer has run out, for 2 s at most. It is then
  only read, every 0.25 s or every second on a shared line, and is online again after two good polls in a row.
- Refused writes: Three in a row make an inverter offline. If it answers reads, it is tried again after 1 s. From the
  fourth retry that wait doubles, up to 30 s.
- The setpoint in force: The last whole write, or what was read back. Half a write is never reported as a whole one. An
  inverter that cannot be asked is taken to have reverted on time. After a trip, setpoint registers are not believed
  until the next write.
- Restarts: Noticed when the uptime falls or a start-up write is gone. The start-up writes are then made again.
"""

import math

from firmware_bridge.modbus.authorship import Authorship
from firmware_bridge.modbus.capability import CapabilityReader
from firmware_bridge.modbus.device import Device
from firmware_bridge.modbus.inverters import STAND_BY, Setpoint
from firmware_bridge.modbus.messages import Conversation, Failure, Request
from firmware_bridge.modbus.nameplate import Nameplate, misfit, read_nameplate
from firmware_bridge.modbus.points import fetch, first_address, plan_writes, put
from firmware_bridge.modbus.reader import Reader
from firmware_bridge.modbus.register_map import Heartbeat, RegisterMap, Setting
from firmware_bridge.modbus.watchdog import Watchdog

MAX_WAIT_S = 0.25  # no setpoint is sent that has waited this much longer than the device's pace demands
KEPT_PU = 0.005  # of the rating: how far a read-back may be from what was written
OVERDUE_S = 1.0  # a timer that counts whole seconds may fire this late
LOOK_AGAIN_S = 5.0  # at a device that lacks something, since an operator may switch it to remote control


class Session(Reader):
    def __init__(self, device: Device) -> None:
        super().__init__(device.timeout_s, device.request_gap_s, device.refresh_s)
        self.device = device
        self.written_at: float | None = None
        self.lacks: tuple[str, ...] = ()
        self.nameplate = Nameplate()
        self._wrong_plate: str | None = None  # how its nameplate contradicts the site file; it is then sent nothing
        self._forming = True
        self.wanted = False  # it has been offered a setpoint
        self._standing_by = False
        self.writes = self.restarts = 0
        self.authorship = Authorship(device.inverter.rating_va, device.inverter.fallback)
        self.limits, self.watchdog = CapabilityReader(), Watchdog(device)
        self._adopt(device.expected_map())
        self._min_interval_s, self._reversion_s = device.min_interval_s, device.reversion_s
        self._shelf_life_s = min(max(1.5 * device.period_s, 0.05), MAX_WAIT_S + self.pace_s)
        self._dead_band = device.profile.dead_band_pct / 100 * device.inverter.rating_va
        self._offer: Setpoint | None = None
        self._offer_until = self._next_write_at = self._beat_at = self._identified_at = -math.inf
        self._finish_by: float | None = None
        self._setpoint: Setpoint | None = None
        self._sent: Setpoint | None = None  # the last whole write, while nothing has cast doubt on it
        self._acknowledged: Setpoint | None = None  # the last whole write
        self._known_at = math.inf
        self._readable = False
        self._stopped = False  # since its last write
        self._keeps_writes = True  # its last read-back agreed with what it had acknowledged
        self._prepared = self._enabled = False
        self._settings_hold = False  # the start-up writes were made, and no poll has found them gone
        self._switched_on = self._switching_off = False  # its remote control, if it has a way to end that
        self._flashed: set[str] = set()
        self._epoch = self._sequence = self._beats = self._uptime = 0

    def _adopt(self, found: RegisterMap) -> None:
        self.map = found
        commands = {point.address for point in found.command_points}
        self._plain_reads: list[Request] = []
        self._command_reads: list[Request] = []
        for request in found.poll:
            covered = range(first_address(request), first_address(request) + request.size)
            (self._plain_reads if commands.isdisjoint(covered) else self._command_reads).append(request)
        self._offs = [axis.off for axis in found.axes if axis.off and self.device.profile.silence != "trip"]
        self._plan(found.readings, found.poll)
        self.reads += found.ping
        self.pace_s = max(self.device.min_interval_s, len(found.setpoint_writes) * self.request_gap_s)

    @property
    def misfit(self) -> str | None:
        """Why it is not to be controlled. One that does not form can still be watched."""
        if self.wanted and not self._forming:
            return self._wrong_plate or "it says that it is not forming the grid, so it is left alone"
        return self._wrong_plate

    def offer(self, setpoint: Setpoint | None, now: float) -> None:
        if setpoint is not None and math.isfinite(setpoint.p_w + setpoint.q_var):
            self.wanted = True
            if self._forming:
                self._offer, self._offer_until, self._switching_off = setpoint, now + self._shelf_life_s, False
                return
        self._offer, self._offer_until = None, -math.inf
        self._standing_by = setpoint is STAND_BY
        if self._standing_by and self._identified and self._forming:
            self.watchdog.stand_by(now)
        if self._switched_on and self.watchdog.in_charge and self.watchdog.landed:
            self._switching_off = True

    @property
    def owes_fallback(self) -> bool:
        """Whether an exit now might leave it on a setpoint for which this controller answers."""
        return self.watchdog.stays_raised and (self.watchdog.in_charge or (self._standing_by and not self._identified))

    def write_at(self, now: float) -> float:
        """When the pending setpoint may go; infinite if there is none, or if it would be stale by then."""
        if self.lacks or self._wrong_plate:
            return math.inf
        at, feed_at = self._next_write_at, self.watchdog.feed_at
        return at if at > feed_at or self._switching_off or (self._offer and self._offered(now)) else feed_at

    def pending(self, now: float) -> bool:
        """Whether a write is owed, which a stop should wait for."""
        return self._switching_off or self._offered(now)

    def _offered(self, now: float) -> bool:
        return self._offer is not None and now <= self._offer_until and self._next_write_at <= self._offer_until

    @property
    def expires_at(self) -> float:
        """The last moment for the next request of `command`. A setpoint that has been begun gets time to finish."""
        return self._finish_by or self._offer_until

    def setpoint(self, now: float) -> Setpoint | None:
        """A device that cannot be asked is taken to have reverted on time."""
        if now > self._known_at + self._reversion_s and not (self._readable and self._identified):
            return self.device.inverter.fallback
        return self._setpoint

    def lose_contact(self) -> None:
        self._identified = self._prepared = self._enabled = False
        self._sent = None

    def poll(self) -> Conversation[None]:
        registers = self.registers
        first = not self._identified or (bool(self.lacks) and self.now > self._identified_at + LOOK_AGAIN_S)
        if first:
            self._adopt((yield from self.device.identify(registers)))
            self.nameplate = yield from read_nameplate(self.map, registers)
            self._wrong_plate = misfit(self.device.inverter, self.nameplate)
        found = self.map
        if self._plain_reads:
            yield from fetch(self._plain_reads, registers)
        for request in found.ping:
            try:
                yield request
            except Failure as failure:
                if failure.kind != "refused":
                    raise
        epoch = None if self._command_reads else self._epoch
        for request in self._command_reads:
            put(registers, first_address(request), (yield request))
            epoch = self._epoch if epoch is None else epoch
        if first:
            self.lacks = (*found.lacks, *found.too_narrow(self.device.inverter, registers))
            self._identified, self._identified_at = True, self.now
        running = all(flag.decode(registers) for flag in found.running)
        self._stopped |= not running
        self._forming = found.forming is None or found.forming.decode(registers)
        self._take_readings(running)
        if epoch == self._epoch:  # no write came between the reads
            self._notice_restart()
            self._read_back(first)
            self._tell_watchdog(first)
            self._check_switch()
        if self.limits.is_due(found, registers, first, self.now):
            yield from self.limits.read(found, registers, self.now)

    def _tell_watchdog(self, first: bool) -> None:
        watchdog, sequence, foreign = self.watchdog, self.map.sequence, self.authorship.foreign
        number = sequence.bits(self.registers) if sequence else None
        self.authorship.read(self._setpoint if self._readable else None, number, first, self.now)
        if self.authorship.foreign > foreign:
            watchdog.yield_to_rival(self.now)
            self._switching_off = False
        if first:
            watchdog.met(self._setpoint, self.now)
        if first or self._lapsed or not watchdog.in_charge:
            watchdog.found(self.setpoint(self.now))
        if not self._keeps_writes:
            watchdog.not_kept(self.now)

    def _check_switch(self) -> None:
        """End remote control if the device has stopped forming, or if its timer should have ended it."""
        if not (self._switched_on and self.watchdog.in_charge):
            return
        self._switched_on = not all(off.holds(self.registers) for off in self._offs)
        overdue = self.written_at is not None and self.now > self.written_at + self._reversion_s + OVERDUE_S
        if self._switched_on and (not self._forming or (overdue and self._shows_own_write())):
            self._switching_off = True

    def _shows_own_write(self) -> bool:
        """On either axis, since each has a timer. Another client's setpoint would be keeping that timer going."""
        shown, own, near = self._setpoint, self._acknowledged, KEPT_PU * self.device.inverter.rating_va
        if shown is None or own is None:
            return False
        gaps = (shown.p_w - own.p_w, shown.q_var - own.q_var)
        return all(off.holds(self.registers) or abs(gap) <= near for off, gap in zip(self._offs, gaps, strict=True))

    def _notice_restart(self) -> None:
        found, registers = self.map, self.registers
        uptime = found.uptime.bits(registers) if found.uptime else 0
        gone = [s for s in found.startup if s.verify and not s.holds(registers)] if self._settings_hold else []
        if uptime < self._uptime or gone:
            # In SunSpec, reverting switches the function off, and a timer that counts whole seconds may do so early.
            reverted = self.now > (self.written_at or 0.0) + self._reversion_s / 2
            switches = [enable for axis in found.axes for enable in axis.enables if reverted and axis.mode]
            self.restarts += uptime < self._uptime or any(setting not in switches for setting in gone)
            self._settings_hold = self._prepared = self._enabled = False
            self._sent = None
        self._uptime = uptime

    def _read_back(self, first: bool) -> None:
        found, registers, fallback = self.map, self.registers, self.device.inverter.fallback
        if found.sequence:
            theirs = found.sequence.bits(registers)
            if first or (theirs and (theirs - self._sequence) % 0x10000 < 0x8000):
                self._sequence = theirs
        values = []
        for axis, own in zip(found.axes, (fallback.p_w, fallback.q_var), strict=False):
            if axis.enables and not all(enable.holds(registers) for enable in axis.enables):
                values.append(own)
            elif axis.in_force:
                values.append(
                    axis.in_force.decode(registers) if not axis.mode or axis.mode.holds(registers) else math.nan
                )
        self._readable = len(values) == 2
        if not self._readable:
            return
        # A frequency register that was never written may read 0 Hz, which is no setpoint.
        rating_va, sent = self.device.inverter.rating_va, self._sent
        self._setpoint = Setpoint(*values) if abs(values[0]) <= 2 * rating_va >= abs(values[1]) else None
        self._known_at = self.now
        # After a trip, a device may run on its own setpoint while the registers still hold what was written.
        stale = self._stopped and any(axis.in_force == axis.command for axis in found.axes)
        if stale and math.dist(values, (fallback.p_w, fallback.q_var)) > KEPT_PU * rating_va:
            self._setpoint = None
        if sent and not self._lapsed:
            self._keeps_writes = abs(values[0] - sent.p_w) + abs(values[1] - sent.q_var) <= KEPT_PU * rating_va
            self._sent = sent if self._keeps_writes else None

    @property
    def _lapsed(self) -> bool:
        return self.written_at is not None and self.now > self.written_at + self._reversion_s

    def command(self) -> Conversation[bool]:
        """Make the start-up writes, or else send the pending setpoint. True if a setpoint went through."""
        if offered := self._offered(self.now):
            assert self._offer
            setpoint = self._offer
            self.watchdog.commanded(self.now)
        elif self._switching_off:
            yield from self._switch_off()
            return False
        else:
            setpoint = self.watchdog.food(self.now, self.readings is None or self.readings.running)
            self._finish_by = self.now + self._shelf_life_s
        self.watchdog.writing(self.now)
        try:
            if self._lapsed and self._enabled:
                self._prepared = self._enabled = False  # reverting may have switched remote control off
                self._sent = None
            if not self._prepared:
                yield from self._apply([setting for setting in self.map.startup if not setting.after_setpoint])
                self._prepared = True
                return False
            self._offer = None
            due = not (offered and self._dead_band and self._within_dead_band(setpoint))
            if due:
                yield from self._write(setpoint)
                self.watchdog.written(setpoint)
            if self.map.heartbeat and self.now >= self._beat_at:
                yield from self._beat(self.map.heartbeat)
            return due
        except Failure:
            if not self._prepared:
                self._offer = None  # try again with the next one
            raise
        finally:
            self._finish_by = None

    def _switch_off(self) -> Conversation[None]:
        self._switching_off = self._enabled = self._settings_hold = False
        self._sent, self._finish_by = None, self.now + MAX_WAIT_S + self.pace_s
        try:
            yield from self._apply(self._offs)
        finally:
            self._finish_by = None
        self._switched_on, self._setpoint = False, self.device.inverter.fallback
        self.watchdog.written(self._setpoint)

    def _within_dead_band(self, setpoint: Setpoint) -> bool:
        sent = self._sent
        if sent is None or self.written_at is None:
            return False
        change = max(abs(setpoint.p_w - sent.p_w), abs(setpoint.q_var - sent.q_var))
        return change < self._dead_band and self.now + self.device.period_s < self.written_at + self._reversion_s / 2

    def _write(self, setpoint: Setpoint) -> Conversation[None]:
        found, registers = self.map, self.registers
        p, q = found.axes[0].command, found.axes[1].command
        (p_bits, p_w), (q_bits, q_var) = p.nearest(setpoint.p_w, registers), q.nearest(setpoint.q_var, registers)
        if math.isnan(p_w + q_var):
            raise Failure("refused", "the scale factor of its setpoint is not valid")
        words = p.words(p_bits) + q.words(q_bits) if p.address < q.address else q.words(q_bits) + p.words(p_bits)
        if found.sequence:
            self._sequence = self._sequence % 0xFFFF + 1
            words += (self._sequence,)
        self._sent, sent = None, Setpoint(p_w, q_var)
        self.authorship.writing(sent, self._sequence, self.now)
        try:
            for function, address, size, _ in found.value_writes:
                request, words = Request(function, address, size, words[:size]), words[size:]
                self._epoch += 1
                yield request
                self._finish_by = self.now + MAX_WAIT_S + self.pace_s
            if not self._enabled:
                self._switched_on = bool(self._offs)
                yield from self._apply([setting for setting in found.startup if setting.after_setpoint])
                self._enabled = self._settings_hold = True
            for request in found.commit_writes:
                self._epoch += 1
                yield request
        except Failure:
            if self._finish_by:  # a part of it landed
                self._setpoint = None
            raise
        finally:
            self._next_write_at = self.now + self._min_interval_s
        self._sent, self._acknowledged, self._stopped = sent, sent, False
        if self._keeps_writes:
            self._setpoint = self._sent
        self.written_at = self._known_at = self.now
        self.writes += 1

    def _apply(self, settings: list[Setting]) -> Conversation[None]:
        """Write settings, and read them back."""
        registers, needed = self.registers, []
        for setting in settings:
            if math.isnan(setting.point.step(registers)):
                raise Failure("refused", f"the scale factor of {setting.name} is not valid")
            if setting.flash and setting.holds(registers):
                continue
            if setting.flash and setting.name in self._flashed:
                raise Failure("refused", f"{setting.name} changed again; it is in flash, so it is written once a run")
            needed.append(setting)
        values = [(s.point.address, s.point.encode(s.value, registers)) for s in needed]
        for request in plan_writes(values, self.map.write_function):
            carried = [s for s in needed if 0 <= s.point.address - request.address < request.size]
            self._epoch += 1
            try:
                yield request
            except Failure as failure:
                if failure.kind != "refused":
                    raise
                hints = "".join(f"; {setting.hint}" for setting in carried if setting.hint)
                names = " and ".join(setting.name for setting in carried)
                raise Failure("refused", f"setting {names}: {failure}{hints}", failure.code) from None
            self._flashed.update(setting.name for setting in carried if setting.flash)
            self._finish_by = self._finish_by and self.now + MAX_WAIT_S + self.pace_s
        checked = [setting for setting in needed if setting.verify]
        yield from fetch(self.map.reads(setting.point for setting in checked), registers)
        for setting in checked:
            if not setting.holds(registers):
                held = setting.point.decode(registers)
                raise Failure("refused", f"{setting.name} was set to {setting.value:g} and reads back {held:g}")

    def _beat(self, beat: Heartbeat) -> Conversation[None]:
        self._beats += 1
        count = beat.values[self._beats % len(beat.values)] if beat.values else self._beats % 0x7FFF
        words = beat.point.encode(count, {}) if beat.point.type == "float32" else beat.point.words(count)
        yield plan_writes([(beat.point.address, words)], self.map.write_function)[0]
        # Beats ride on setpoints, so the next is due half an interval early to be on time on average.
        self._beat_at = self.now + beat.interval_s - self.device.interval_s / 2
