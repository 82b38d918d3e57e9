"""The controller on the real clock."""

import select
import time
from collections.abc import Sequence

from edge.controller import Controller
from edge.cycle import Cycle
from edge.site import Site
from firmware_bridge.errors import InputError, LinkError
from firmware_bridge.pmu.source import PmuSource

_LONGEST_SLEEP_S = 0.05  # so that a serial port's buffer cannot fill


def run_loop(controller: Controller, sources: Sequence[PmuSource]) -> None:
    """Run until the controller has stopped. Waking costs more than reading, so it sleeps through unwanted frames."""
    while not controller.stopped:
        while (idle_s := controller.opens_at - time.monotonic()) > 0:
            time.sleep(min(idle_s, _LONGEST_SLEEP_S))
            controller.read(time.monotonic())
        awaited = controller.aligner.awaited()
        waiting = select.poll()
        for source in sources if awaited is None else [sources[awaited]]:
            if (descriptor := source.fileno()) is not None:
                waiting.register(descriptor, select.POLLIN)
        waiting.poll(max(0.0, 1000 * (controller.wake_at - time.monotonic())))
        controller.poll(time.monotonic())


class StartCheck:
    """An observer that ends a start at which the site file does not fit the devices, or they cannot be reached.

    A `timeout_s` of 0 is for a service, which must start with whatever there is and wait for the rest.
    """

    def __init__(self, site: Site, origin: str, timeout_s: float) -> None:
        self._site, self._origin, self._timeout_s = site, origin, timeout_s
        self._started_at: float | None = None
        self._unheard_pmus = set(range(len(site.ders)))
        self._unheard_inverters = set(range(len(site.ders)))
        self.error: InputError | LinkError | None = None

    def watch(self, controller: Controller, cycle: Cycle) -> None:
        if not self._timeout_s or self.error:
            return
        inputs = cycle.inputs
        self._started_at = inputs.now if self._started_at is None else self._started_at
        waited_s = inputs.now - self._started_at
        self._unheard_pmus = {i for i in self._unheard_pmus if inputs.samples[i] is None}
        self._unheard_inverters = {i for i in self._unheard_inverters if not inputs.inverters[i].online}
        if absent := self._absent_channels(controller):
            self.error = InputError("\n".join(absent))
        elif waited_s > self._timeout_s and (unreachable := self._unreachable(controller, cycle)):
            hint = "To run with the devices that do answer, pass --connect-timeout 0."
            self.error = LinkError("\n".join([*unreachable, hint]))
        if self.error:
            controller.stop()
        if waited_s > self._timeout_s:
            self._timeout_s = 0.0

    def _absent_channels(self, controller: Controller) -> list[str]:
        aligner = controller.aligner
        return [
            f"{self._origin}: der[{self._site.ders[i].name}].measurement: {aligner.problems[i]}"
            for i in sorted(self._unheard_pmus)
            if aligner.problems[i]
        ] + [
            f"{self._origin}: no PMU sends a digital channel named '{signal.digital.channel}'"
            for signal in self._site.signals
            if signal.digital and aligner.lacks(signal.digital)
        ]

    def _unreachable(self, controller: Controller, cycle: Cycle) -> list[str]:
        site, inputs = self._site, cycle.inputs
        pmus = {site.pmus[controller.aligner.stream_of[i]]: inputs.pmu_problems[i] for i in sorted(self._unheard_pmus)}
        return [
            f"PMU '{pmu.name}' sent no data in {self._timeout_s:g} s: {problem or pmu.url}"
            for pmu, problem in pmus.items()
        ] + [
            f"the inverter of '{site.ders[i].name}' cannot be used: "
            f"{inputs.inverters[i].problem or site.ders[i].inverter.url}"
            for i in sorted(self._unheard_inverters)
        ]
