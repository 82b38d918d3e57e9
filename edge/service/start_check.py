"""Ending a start that cannot succeed."""

from akooc._files.errors import InputError, LinkError
from edge.cycle.result import Cycle
from edge.cycle.scheduler import Scheduler
from edge.site.file import Site


class StartCheck:
    """An observer that ends a start at which the site file does not fit the devices, or they cannot be reached.

    A `timeout_s` of 0 is for a service, which must start with whatever there is and wait for the rest.
    """

    def __init__(self, site: Site, origin: str, timeout_s: float) -> None:
        self._site, self._origin, self._timeout_s = site, origin, timeout_s
        self._started_at: float | None = None
        self._unmeasured = set(range(len(site.ders)))
        self._unheard_inverters = set(range(len(site.ders)))
        self.error: InputError | LinkError | None = None

    def watch(self, scheduler: Scheduler, cycle: Cycle) -> None:
        if not self._timeout_s or self.error:
            return
        inputs = cycle.inputs
        self._started_at = inputs.now if self._started_at is None else self._started_at
        waited_s = inputs.now - self._started_at
        self._unmeasured = {i for i in self._unmeasured if inputs.samples[i] is None}
        self._unheard_inverters = {i for i in self._unheard_inverters if not inputs.inverters[i].online}
        if absent := self._absent_channels(scheduler):
            self.error = InputError("\n".join(absent))
        elif waited_s > self._timeout_s and (unreachable := self._unreachable(scheduler, cycle)):
            hint = "To run with the devices that do answer, pass --connect-timeout 0."
            self.error = LinkError("\n".join([*unreachable, hint]))
        if self.error:
            scheduler.stop()
        if waited_s > self._timeout_s:
            self._timeout_s = 0.0

    def _absent_channels(self, scheduler: Scheduler) -> list[str]:
        aligner = scheduler.aligner
        return [
            f"{self._origin}: der[{self._site.ders[i].name}].measurement: {aligner.problems[i]}"
            for i in sorted(self._unmeasured)
            if aligner.problems[i]
        ] + [
            f"{self._origin}: no PMU sends a digital channel named '{signal.digital.channel}'"
            for signal in self._site.signals
            if signal.digital and aligner.lacks(signal.digital)
        ]

    def _unreachable(self, scheduler: Scheduler, cycle: Cycle) -> list[str]:
        site, inputs = self._site, cycle.inputs
        instruments = {}
        for i in sorted(self._unmeasured):
            if (stream := scheduler.aligner.stream_of[i]) is not None:
                instruments[f"PMU '{site.pmus[stream].name}'"] = inputs.pmu_problems[i] or site.pmus[stream].url
            elif meter := site.ders[i].measurement.meter:
                instruments[f"meter '{meter}'"] = inputs.pmu_problems[i] or "no reply"
        return [f"{name} sent no data in {self._timeout_s:g} s: {why}" for name, why in instruments.items()] + [
            f"the inverter of '{site.ders[i].name}' cannot be used: "
            f"{inputs.inverters[i].problem or site.ders[i].inverter.url}"
            for i in sorted(self._unheard_inverters)
        ]
