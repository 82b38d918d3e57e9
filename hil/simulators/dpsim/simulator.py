"""The `Simulator` that a plant file names "dpsim"."""

import math
from collections import deque

import numpy as np

from edge.site.fleet import Floats
from hil.simulators.dpsim.options import read_options
from hil.simulators.dpsim.system import PEAK_V, System
from hil.simulators.protocol import Drive, Sample, Setup

SETTLE_S = 0.3  # before time 0, since the power flow knows no unbalance and no error of the time step
SPEED, VOLTAGE = 2, slice(11, 14)  # among an inverter's states
SPACE_VECTOR = 2 / 3 * np.exp(2j * np.pi / 3 * np.arange(3))


class Dpsim:
    def __init__(self, setup: Setup) -> None:
        spec = self._spec = setup.plant
        options = read_options(setup.options, spec, setup.step_s)
        system = self._system = System(spec, options, setup.start)
        self._substeps, self._steps = round(options.steps_per_s * setup.step_s), 0
        self._turn_rad = math.tau * spec.nominal_hz / options.steps_per_s
        self._probes = [
            *(source.component.attr("x").get for source in system.sources),
            *(source.component.attr("i_intf").get for source in system.sources),
            *(system.buses[load.bus].attr("v").get for load in spec.loads),
        ]
        self._rows: deque[Floats] = deque(maxlen=round(math.pi / self._turn_rad) + 1)  # half a cycle
        for _ in range(round(SETTLE_S / setup.step_s)):
            self.step(setup.start)

    def step(self, drive: Drive) -> None:
        system = self._system
        for source, kva in zip(system.sources, drive.setpoint_kva.tolist(), strict=True):
            source.follow(kva)
        for load, kva in zip(system.loads, drive.load_kva.tolist(), strict=True):
            load.follow(kva)
        for _ in range(self._substeps):
            system.simulation.next()
            self._rows.append(np.concatenate([probe() for probe in self._probes]))
        self._steps += self._substeps

    def sample(self) -> Sample:
        rows, count = np.hstack(self._rows).T, len(self._spec.ders)
        states, rest = np.split(rows, [17 * count], axis=1)
        states = states.reshape(len(rows), count, 17)
        waves = np.concatenate([states[:, :, VOLTAGE], rest.reshape(len(rows), -1, 3)], axis=1) @ SPACE_VECTOR
        # The trapezoidal rule leaves a voltage between inductors alternating from step to step, which pairs cancel.
        waves = (waves[1:] + waves[:-1]) / (2 * math.cos(self._turn_rad / 2))
        turning = np.exp(1j * self._turn_rad * (self._steps - 0.5 - np.arange(len(waves))[::-1])) / len(waves)
        positive, negative = turning.conj() @ waves, turning @ waves
        volts, amps_in = positive[:count], positive[count : 2 * count]
        others = {}
        for load, ahead, back in zip(self._spec.loads, positive[2 * count :], negative[2 * count :], strict=True):
            others[f"{load.name}.voltage_pu"] = abs(ahead) / PEAK_V
            others[f"{load.name}.unbalance_pct"] = 100 * abs(back) / max(abs(ahead), 1e-9)
        return Sample(
            voltage_pu=volts / PEAK_V,
            power_kva=-1.5 * volts * amps_in.conj() / 1000,
            frequency_hz=states[:, :, SPEED].mean(axis=0) / math.tau,
            others=others,
        )
