"""The reference filters, against the delays of their orders and the limits of IEEE C37.118.1."""

import cmath
import math

import numpy as np
import pytest

from akooc import bench
from akooc._files.errors import InputError
from tests.hil.devices.pmus.rig import AMPS, HZ, LAG_RAD, VOLTS, Rig, four_bus


def playing(signal, nominal_hz=60, **settings):
    """PMUs on a plant whose voltage phasor is `signal(times)`."""
    rig = Rig(spec=four_bus().model_copy(update={"nominal_hz": nominal_hz}), latency_s=0, **settings)

    def means(start_s, end_s):
        edges = np.linspace(start_s, end_s, 41)
        mean, turn = signal((edges[1:] + edges[:-1]) / 2).mean(), np.angle(signal(edges[-1]) / signal(edges[0]))
        return [(mean, 1, nominal_hz + turn / math.tau / (end_s - start_s))] * 4

    rig.plant.means = means
    return rig


def voltage(got):
    return got.data.phasors[0]


@pytest.mark.parametrize(
    ("kind", "nominal_hz", "rate", "delay_ms"),
    [
        ("P", 60, 10, 16),
        ("P", 60, 120, 16),
        ("P", 50, 50, 19),
        ("M", 60, 10, 504),
        ("M", 60, 30, 159),
        ("M", 60, 60, 85),
        ("M", 50, 10, 504),
        ("M", 50, 50, 89),
    ],
)
def test_a_frame_comes_half_a_window_after_its_stamp_and_shows_half_of_a_step_there(kind, nominal_hz, rate, delay_ms):
    frames = playing(lambda t: 100.0 + 10 * (t > 0.8), nominal_hz, filter=kind, frames_per_s=rate).lockstep(1.5)
    assert all(1000 * (got.at - got.stamp_s) == pytest.approx(delay_ms, abs=0.5) for got in frames)
    assert np.allclose(np.diff([got.stamp_s for got in frames]), 1 / rate, atol=2e-6)
    (centre,) = [got for got in frames if abs(got.stamp_s - 0.8) < 1e-5]
    assert abs(voltage(centre)) == pytest.approx(105, abs=0.15)
    peak = max(abs(voltage(got)) for got in frames) - 110
    assert peak < 1e-3 if kind == "P" else 0.1 < peak < 1  # M class rings, by less than the 10 % allowed


@pytest.mark.parametrize(("kind", "rate", "off_hz", "error"), [("P", 60, 2, 0.001), ("M", 30, 5, 0.01)])
def test_off_nominal_frequency_the_phasor_is_true_at_its_stamp(kind, rate, off_hz, error):
    frames = playing(lambda t: 100 * np.exp(1j * math.tau * off_hz * t), filter=kind, frames_per_s=rate).lockstep(0.6)
    assert frames
    for got in frames:
        assert abs(voltage(got) / cmath.rect(100, math.tau * off_hz * got.stamp_s) - 1) < error
        assert got.data.frequency_hz == pytest.approx(60 + off_hz, abs=0.001)


def test_m_class_rejects_what_lies_above_half_its_rate_and_p_class_does_not():
    def error(kind):
        rig = playing(lambda t: 100 + 10 * np.exp(1j * math.tau * 16 * t), filter=kind, frames_per_s=30)
        return max(abs(voltage(got) / 100 - 1) for got in rig.lockstep(0.6))

    assert error("M") < 0.013  # the standard's limit, for interference of 10 %
    assert error("P") == pytest.approx(0.1 * np.sinc(16 / 60) ** 2, rel=0.04)


def test_the_transformers_errors_pass_through_the_filter():
    wiring = {"voltage_ratio": 1.01, "voltage_shift_deg": 0.3, "current_ratio": 0.99, "current_shift_deg": -0.5}
    got = Rig(filter="P", wiring=wiring).lockstep(0.2)[-1]
    assert got["V1"] == pytest.approx(VOLTS[0] * cmath.rect(1.01, math.radians(0.3)), rel=1e-4)
    assert got["I1"] == pytest.approx(cmath.rect(0.99 * AMPS, -LAG_RAD - math.radians(0.5)), rel=1e-4)
    assert got.data.frequency_hz == pytest.approx(HZ)


def test_a_rate_without_an_m_class_filter_is_refused():
    with pytest.raises(InputError, match=r"pmus\.der\.DER2\.frames_per_s: at 60 Hz, M class has a filter for 10, 12,"):
        pmus = {"filter": "M", "der": {"DER2": {"frames_per_s": 25}}}
        bench.run(bench.scenario(plant="four-bus", duration_s=1, pmus=pmus))
