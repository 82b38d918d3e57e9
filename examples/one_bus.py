"""A simulator of your own: a single bus, with inverters that have inertia and a slow voltage loop."""

import numpy as np

from akooc import bench


class OneBus:
    def __init__(self, setup):
        ders, self.hz, self.step_s = setup.plant.ders, setup.plant.nominal_hz, setup.step_s
        self.kw_per_hz = np.array([1 / der.droop.hz_per_kw for der in ders])
        self.kvar_per_pu = np.array([der.voltage_v / der.droop.v_per_kvar for der in ders])
        self.drive, self.slip_hz, self.volts_pu, self.angle = setup.start, 0.0, 1.0, 0.0

    def shares(self):
        """The load that the setpoints leave over, and each DER's power once the droops have shared it."""
        left = self.drive.load_kva.sum() * self.volts_pu**2 - self.drive.setpoint_kva.sum()
        p = left.real * self.kw_per_hz / self.kw_per_hz.sum()
        q = left.imag * self.kvar_per_pu / self.kvar_per_pu.sum()
        return left, self.drive.setpoint_kva + p + 1j * q

    def step(self, drive):
        self.drive = drive
        left, _ = self.shares()
        self.slip_hz += self.step_s / 0.1 * (-left.real / self.kw_per_hz.sum() - self.slip_hz)
        self.volts_pu += self.step_s / 0.05 * (1 - left.imag / self.kvar_per_pu.sum() - self.volts_pu)
        self.angle += self.step_s * 2 * np.pi * self.slip_hz

    def sample(self):
        _, power = self.shares()
        each = np.ones(len(power))
        return bench.Sample(each * self.volts_pu * np.exp(1j * self.angle), power, each * (self.hz + self.slip_hz))


if __name__ == "__main__":
    scenario = bench.scenario("four-bus-load-step", simulator=OneBus, limits={"settling_s": 1.0})
    outcome = bench.run(scenario, droop_alone=True)
    print(outcome.verdict, outcome.metrics["settling_s"], outcome.droop_alone.metrics["frequency_min_hz"])
