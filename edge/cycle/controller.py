"""One cycle of the controller. It holds no socket, clock or thread, so the bench and replay run this very code."""

import math
from dataclasses import replace

import numpy as np

from edge.actuation.relief import Relief
from edge.actuation.setpoints import Output
from edge.cycle.result import Cycle
from edge.laws.protocol import Law, Observation, Proposal
from edge.laws.registry import make_law
from edge.protection.monitors import LinkMonitor, LoadMonitor, OscillationMonitor, ResponseMonitor
from edge.protection.supervisor import Supervisor
from edge.sensing.inputs import Inputs
from edge.sensing.islands import Islands
from edge.sensing.measurements import Measurements, Powers, Snapshot
from edge.site.events import Event, EventName, Guard, Mode
from edge.site.file import Site
from edge.site.fleet import Flags

_COMPUTING = (Mode.SHADOW, Mode.CONTROL, Mode.DEGRADED)


class Controller:
    def __init__(self, site: Site, law: Law | None = None) -> None:
        self._site = site
        self._fleet = site.fleet()
        self._writes = site.control.mode == "control"
        self._off = frozenset(site.safety.disabled_guards)
        self.law = law or make_law(site.control.law, self._fleet, site.control.options)
        self._measurements = Measurements(site)
        self._islands = Islands(site)
        self._links = LinkMonitor(site)
        self._response = ResponseMonitor(site)
        self._oscillation = OscillationMonitor(site)
        self._load = LoadMonitor(site)
        self._supervisor = Supervisor(site)
        self._relief = Relief(site)
        self._output = Output(site)
        self._in_sight: Flags = np.ones(len(site.ders), dtype=bool)  # some PMU in the DER's island is usable
        self._cycled_at = -math.inf
        self._proposed_at = -math.inf
        self._law_failure: Event | None = None

    def step(self, inputs: Inputs) -> Cycle:
        events = self._own_events(inputs)
        available = self._links.update(inputs.now, inputs.inverters, events)
        self._output.release(~available)
        in_force = self._output.in_force(inputs.inverters)
        snapshot = self._measurements.check(inputs, in_force, self._islands.labels, events)
        self._watch(inputs, snapshot, in_force, events)
        decision = self._supervisor.update(inputs.now, events)
        observation = self._observe(inputs, snapshot, in_force, available) if snapshot else None
        proposal = self._propose(inputs.now, observation) if observation and decision.mode in _COMPUTING else None
        self._act(inputs, decision.mode, observation, proposal)
        return Cycle(
            inputs=inputs,
            mode=decision.mode,
            reason=decision.reason,
            events=decision.events,
            raised=decision.raised,
            cleared=decision.cleared,
            observation=observation,
            proposal=proposal,
            setpoints=self._output.setpoints(),
            sent=self._writes and bool(self._output.engaged.any()),
        )

    def _own_events(self, inputs: Inputs) -> list[Event]:
        events = [self._law_failure] if self._law_failure else []
        self._law_failure = None
        if inputs.stopping:
            events.append(Event(EventName.STOPPING, detail="asked to stop"))
        if inputs.late_s > self._site.control.period_s and Guard.LATE_CYCLE not in self._off:
            stalled = inputs.late_s > self._site.safety.stale_s
            name = EventName.CYCLE_STALLED if stalled else EventName.CYCLE_LATE
            events.append(Event(name, detail=f"a cycle began {1000 * inputs.late_s:.0f} ms late"))
            self._output.release(stalled)  # the inverters may have reverted, so the old setpoints would be a bump
        if self._site.permissive and Guard.PERMISSIVE not in self._off:
            if inputs.signals[-1] is None:
                events.append(Event(EventName.PERMISSIVE_UNKNOWN, detail="the permissive cannot be read"))
            elif not inputs.signals[-1]:
                events.append(Event(EventName.GRID_TIED, detail="the permissive is off"))
        return events

    def _watch(self, inputs: Inputs, snapshot: Snapshot | None, in_force: Powers, events: list[Event]) -> None:
        controlling = self._supervisor.mode in (Mode.CONTROL, Mode.DEGRADED)
        self._islands.update(inputs.now, snapshot, in_force.real, inputs.signals, events)
        self._oscillation.update(inputs.now, snapshot, controlling, events)
        if controlling:
            self._relief.report(events)
        if snapshot:
            island = self._islands.labels
            self._in_sight = np.bincount(island, snapshot.seen)[island] > 0
            commanded = self._output.engaged & self._in_sight & controlling
            self._response.update(inputs.now, snapshot, in_force, commanded, events)
            self._load.update(inputs.now, snapshot, events)
            self._output.infer(snapshot)

    def _observe(self, inputs: Inputs, snapshot: Snapshot, in_force: Powers, available: Flags) -> Observation:
        # The islands' probe moves the nominal frequency that the law sees, and `_propose` moves it back.
        probe = self._islands.probe_rad_s
        return Observation(
            elapsed_s=snapshot.elapsed_s,
            angle_step=(snapshot.rate - probe) * snapshot.elapsed_s,
            voltage=snapshot.voltage,
            p=snapshot.power.real,
            q=snapshot.power.imag,
            p_set=in_force.real - probe / self._fleet.frequency_droop,
            q_set=in_force.imag,
            measured=snapshot.seen & snapshot.power_known,
            controlled=available & self._in_sight & ~self._response.idle,
            island=self._islands.labels,
            pace_s=np.array([status.pace_s for status in inputs.inverters]),
        )

    def _propose(self, now: float, observation: Observation) -> Proposal | None:
        try:
            if now - self._proposed_at > self._site.safety.stale_s + self._site.control.period_s:
                self.law.reset(observation)
            proposal = self.law.step(observation)
            p = proposal.p + self._islands.probe_rad_s / self._fleet.frequency_droop
            if not np.isfinite((p + 1j * proposal.q)[observation.controlled]).all():
                raise FloatingPointError("a setpoint is not finite")
        except Exception as error:  # whatever a law does, the microgrid must be handed back in order
            self._law_failure = Event(EventName.LAW_FAILED, detail=f"{type(error).__name__}: {error}")
            return None
        self._proposed_at = now
        return replace(proposal, p=p)

    def _act(self, inputs: Inputs, mode: Mode, observation: Observation | None, proposal: Proposal | None) -> None:
        """In any other hold, and in a cycle without new data, the last setpoints simply stand."""
        longest_s = 2 * self._site.control.period_s
        elapsed_s, self._cycled_at = min(inputs.now - self._cycled_at, longest_s), inputs.now
        if proposal and observation:
            self._relief.update(observation)
            self._output.follow(proposal, observation, self._relief.part, ~self._in_sight, elapsed_s)
        elif mode is Mode.HOLD and self._measurements.fault_current:
            self._output.drop(elapsed_s, inputs.inverters)
        elif mode is Mode.FALLBACK:
            self._output.retreat(elapsed_s, np.array([status.pace_s for status in inputs.inverters]))
        elif mode is Mode.WAITING:
            self._output.release(True)
        if mode not in _COMPUTING:
            self._proposed_at = -math.inf
