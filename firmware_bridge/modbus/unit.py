"""One Modbus unit on a bus: when it is spoken to, and whether it is online."""

import math
from dataclasses import dataclass
from typing import Any

from firmware_bridge.modbus.inverters import InverterStatus, Setpoint
from firmware_bridge.modbus.messages import Conversation, Failure, Outcome, Request
from firmware_bridge.modbus.meter_session import MeterSession
from firmware_bridge.modbus.points import first_address
from firmware_bridge.modbus.reader import Reader
from firmware_bridge.modbus.session import Session

POLL_S = 0.11  # the shortest time between polls
POLL_SLACK_S = 0.035  # how long a due poll waits for a setpoint to follow, so that it is in no setpoint's way
AUDIT_S, AUDIT_PHASE = 0.5, 0.7  # so often, a poll comes this far between two setpoints, to find another client's
STARVED_S = 0.25  # a poll that is this late goes before setpoints
POLLS_PER_REFRESH = 3
RETRY_S = 0.02
PATIENCE_S = 0.18  # of nothing but failures, before a unit is offline
QUIET_S = 0.15  # after a timeout on RTU, where a late reply would pass for the next one
FORGIVE_S = 1.0  # after its last refused write, a unit that answers reads is online again
MAX_FORGIVE_S = 30.0  # that wait doubles up to this, once three retries have been refused
MAX_BACK_OFF_S = {False: 0.25, True: 1.0}  # by whether its timeouts hold up other units
# One whose silence holds them up for longer than PATIENCE_S is tried once more, and then gets a twentieth of the time.
SECOND_TRY_S, WAIT_FOR_EACH_S, RAREST_S = 2.0, 20, 24.0

# The ranks of claims on a bus. The lowest gets it first.
REST_OF_WRITE, STARVED_READ, WRITE, DOUBTFUL_WRITE, DOUBTFUL_READ, READ = range(6)
_WRITES = (WRITE, REST_OF_WRITE, DOUBTFUL_WRITE)

_Job = tuple[Conversation[Any], Request]  # under way, and its next request


@dataclass(slots=True)
class _Streak:
    """Failures in a row."""

    least: int  # that make a unit offline, once they have lasted PATIENCE_S
    count: int = 0
    since: float = 0.0
    until: float = 0.0
    problem: str | None = None  # the last of them, once they are too many

    def add(self, failure: Failure, sent_at: float, now: float) -> None:
        self.since = self.since if self.count else sent_at
        self.count, self.until = self.count + 1, now
        self.problem = str(failure) if self.count >= self.least and now - self.since >= PATIENCE_S else None

    def end(self) -> None:
        self.count, self.problem = 0, None


class Unit:
    def __init__(self, number: int, reader: Reader, rtu: bool) -> None:
        self.number, self.reader = number, reader
        self.session = reader if isinstance(reader, Session) else None
        self.measures = isinstance(reader, MeterSession)  # the cycle runs on its readings
        self.offline: str | None = "no reply yet"  # why
        self.took_s = [0.0]  # each request of its last poll
        self.poll_s, self.poll_at = POLL_S, -math.inf
        self.shares_bus = self.holds_up = False
        self._spacing_s, self._starved_s = 0.0, STARVED_S
        self._taking_s: list[float] = []
        self._quiet_s = QUIET_S if rtu else 0.0
        self._writing: _Job | None = None
        self._reading: _Job | None = None
        self._in_write = False  # which job the request in flight belongs to
        self._write_at = math.inf  # as `wake_at` last found it
        self._free_at = self._polled_at = self._wanted_at = self._wrote_at = -math.inf
        self._sent_at = 0.0
        self._audit_at = math.inf if rtu or reader.request_gap_s else -math.inf  # it would hold up the next setpoint
        self._unanswered = False  # its last request
        # A slow device may act late on a write that timed out, and so refuse the next as too soon: that is one mishap.
        self._link, self._refusals = _Streak(2), _Streak(3)
        self._proven = True  # one good poll is enough to bring it online
        self._back_off_s = POLL_S
        self._failures = self._relapses = 0

    def pace(self, period_s: float, line_poll_s: float, reads_yield: bool) -> None:
        """`line_poll_s` is how often its line lets it be polled. With `reads_yield`, they wait for the setpoints."""
        reader, self.poll_s, spacing_s = self.reader, max(POLL_S, line_poll_s), line_poll_s
        if isinstance(reader, MeterSession):
            useful_s = max(reader.refresh_s / POLLS_PER_REFRESH, min(period_s, POLL_S))
            self.poll_s = spacing_s = max(min(useful_s, POLL_S) if reader.watched else useful_s, line_poll_s)
        self._spacing_s = max(RETRY_S, spacing_s - period_s / 2)
        self._starved_s = STARVED_S + (line_poll_s + 2 * period_s if reads_yield else 0.0)
        if self.measures:  # on a slow line, new values come only as often as the polls
            reader.refresh_s = max(reader.refresh_s, line_poll_s)

    def want_poll(self, at: float) -> None:
        """Bring its next poll forward to this time, unless it has just had one."""
        self._wanted_at = at
        if not self.offline and self._polled_at + self._spacing_s <= at < self.poll_at:
            self.poll_at = at

    def offer(self, setpoint: Setpoint | None, now: float) -> None:
        assert self.session
        self.session.offer(setpoint, now)
        if setpoint and not self.offline and self._polled_at + self.poll_s <= now < self.poll_at:
            self.poll_at = now
            if now >= self._audit_at:
                self.poll_at, self._audit_at = now + AUDIT_PHASE * self.session.device.period_s, now + AUDIT_S

    def write_pending(self, now: float) -> bool:
        return bool(self._writing or (self.session and self.session.pending(now) and self.write_at(now) < math.inf))

    def write_at(self, now: float) -> float:
        if self._writing:
            return self._free_at
        # On RTU a read comes first after a timeout, since a late acknowledgement cannot pass for its reply.
        if self.offline or not self.session or (self._unanswered and self._quiet_s):
            return math.inf
        at = self.session.write_at(now)
        return at if at > self._free_at else self._free_at

    def wake_at(self, now: float) -> float:
        """This is asked for each request, so it spares the calls of `min` and `max`."""
        write_at = self._write_at = self.write_at(now)
        if self._writing or self._reading:
            return self._free_at
        read_at = self.poll_at if self.poll_at > self._free_at else self._free_at
        if self.session and self.session.watchdog.silent_from < math.inf:
            read_at = self.session.watchdog.may_read_at(read_at, now)
        return write_at if write_at < read_at else read_at

    def claim(self, now: float) -> tuple[int, float]:
        """Its claim on the bus, once `wake_at` has come. Within a rank, who has waited longest goes first."""
        if self._writing:
            return REST_OF_WRITE, 0.0
        # A unit that is offline has many reads to make, so it may jump the queue for only one at a time.
        if now > self._starved_s + (max(self.poll_at, self._sent_at) if self.offline else self.poll_at):
            return STARVED_READ, self.poll_at
        if self._write_at <= now:
            return DOUBTFUL_WRITE if self._unanswered else WRITE, self._wrote_at
        if self._unanswered:
            return DOUBTFUL_READ, self.poll_at
        return READ, -math.inf if self.offline else self.poll_at  # one that is coming back goes first

    def begin(self, rank: int, now: float) -> tuple[Request, float] | None:
        """The request for a granted claim and when it expires, or None if there turns out to be nothing to send."""
        self._sent_at = self.reader.now = now
        self._in_write = rank in _WRITES
        if not self._in_write:
            if self._reading is None:
                self._polled_at, self._taking_s = now, []
                self._reading = self._step(self._poll_bits() if self.reader.watched else self.reader.poll(), None, now)
            return (self._reading[1], math.inf) if self._reading else None
        assert self.session
        if self._writing is None:
            self._wrote_at = now
            self._writing = self._step(self.session.command(), None, now)
        elif now > self.session.expires_at:
            self._writing = self._step(self._writing[0], Failure("expired", "it waited too long"), now)
        return (self._writing[1], self.session.expires_at) if self._writing else None

    def finish(self, outcome: Outcome, now: float) -> None:
        self.reader.now, gap_s = now, self.reader.request_gap_s
        self._unanswered = isinstance(outcome, Failure) and outcome.kind in ("silent", "broken")
        self._free_at = now + (max(gap_s, self._quiet_s) if self._unanswered else gap_s)
        if self._in_write:
            assert self._writing
            self._writing = self._step(self._writing[0], outcome, now)
        else:
            assert self._reading
            self._taking_s.append(now - self._sent_at + gap_s)
            self._reading = self._step(self._reading[0], outcome, now)
            if self._reading is None:
                self.took_s = self._taking_s

    def status(self, now: float) -> InverterStatus:
        session = self.session
        assert session
        problem = self.offline or session.misfit or self._link.problem
        if problem is None and session.lacks and session.wanted:
            problem = "it lacks " + "; ".join(session.lacks)
        if problem is None and self._refusals.problem and now < self._refusals.until + self._forgive_s:
            problem = self._refusals.problem
        return InverterStatus(
            problem is None,
            problem,
            session.setpoint(now),
            session.written_at,
            session.readings,
            session.pace_s,
            session.restarts,
            session.writes,
            self._failures,
            session.lacks,
            session.authorship.foreign,
            session.limits.capability,
        )

    def give_up(self, failure: Failure, cost_s: float, now: float) -> None:
        """Take it offline. Its silence kept the bus for `cost_s`."""
        self.offline, self._proven = str(failure), False
        self._refusals.end()
        if failure.timed_out and self.reader.reads and self.reader.readings is None:
            self.offline += "; check its unit number, or raise timeout_s if it is slow"
        self.poll_at = now + self._back_off_s
        self._back_off_s = min(2 * self._back_off_s, MAX_BACK_OFF_S[self.shares_bus])
        if self.shares_bus and cost_s > PATIENCE_S and failure.kind == "silent":
            self.poll_at = now + (min(WAIT_FOR_EACH_S * cost_s, RAREST_S) if self.holds_up else SECOND_TRY_S)
            self.holds_up = True
        if self._writing:
            self._writing[0].close()
        self._reading = self._writing = None
        self.reader.lose_contact()

    @property
    def _forgive_s(self) -> float:
        assert self.session
        return max(min(FORGIVE_S * 2 ** max(0, self._relapses - 2), MAX_FORGIVE_S), 2 * self.session.device.interval_s)

    def _poll_bits(self) -> Conversation[None]:
        """A poll, and then the status bits that it leaves out."""
        reader = self.reader
        yield from reader.poll()
        for place in reader.polled.intersection(reader.watched):
            reader.watched[place] = reader.registers[place], self._sent_at
        for request in reader.bit_reads():
            try:
                words = yield request
            except Failure as failure:
                if failure.kind == "refused":  # a wrong address for a bit says nothing of the device
                    continue
                raise
            for place, word in enumerate(words, first_address(request)):
                reader.watched[place] = word, self._sent_at

    def _step(self, conversation: Conversation[Any], outcome: Outcome | None, now: float) -> _Job | None:
        try:
            if outcome is None:
                return conversation, next(conversation)
            if isinstance(outcome, Failure):
                return conversation, conversation.throw(outcome)
            return conversation, conversation.send(outcome)
        except StopIteration as end:
            if not self._in_write:
                self._polled(now)
            elif end.value and (self._link.count or self._refusals.count or self._relapses):
                self._link.end()
                self._refusals.end()
                self._relapses = 0
        except Failure as failure:
            self._failed(failure, now)
        return None

    def _polled(self, now: float) -> None:
        self._link.end()
        self.poll_at = self._polled_at + self.poll_s + POLL_SLACK_S
        self.want_poll(self._wanted_at)
        if not self._proven:
            # One reply may be a late one to an earlier request. Two in a row are not.
            self._proven, self.poll_at = True, now
        else:
            self.offline, self._back_off_s, self.holds_up = None, POLL_S, False

    def _failed(self, failure: Failure, now: float) -> None:
        self._failures += 1
        self.poll_at = now + RETRY_S  # to learn what is in force, and whether the unit is still there
        if failure.kind == "expired":
            return
        if self._in_write:
            if now > self._refusals.until + self._forgive_s:
                self._relapses = min(self._relapses + bool(self._refusals.problem), 10)
                self._refusals.end()
            self._refusals.add(failure, self._sent_at, now)
            if failure.kind == "refused":
                return
        self._link.add(failure, self._sent_at, now)
        if self.offline or (self._link.problem and not self._worth_writing(now)):
            self.give_up(failure, now - self._sent_at, now)

    def _worth_writing(self, now: float) -> bool:
        """Until its timer has run out, one write that gets through keeps an inverter on a lossy link from reverting."""
        if not self.session or self.session.written_at is None or self.shares_bus:
            return False
        return now - self.session.written_at < min(self.session.device.reversion_s, SECOND_TRY_S)
