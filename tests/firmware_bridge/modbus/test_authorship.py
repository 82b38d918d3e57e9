import numpy as np
import pytest

from firmware_bridge.modbus.authorship import Authorship
from firmware_bridge.modbus.inverters import Setpoint

RATING, OWN = 100e3, 20e3
TIMES = 0.06 * np.arange(1500)
NOISE = np.random.default_rng(0).normal(size=(2, len(TIMES)))
SENT = np.round(70e3 * np.sin(TIMES / 3) * (TIMES < 60) + 25e3 * (TIMES % 14 > 7) + 400 * NOISE[0])


def ramped(values, step):
    shown = [OWN]
    for value in values:
        shown.append(shown[-1] + np.clip(value - shown[-1], -step, step))
    return np.array(shown[1:])


def foreign(shown, writes_until_s=1e9, numbers=None, sent=SENT):
    """A write in each cycle, and a read in every second one."""
    authorship = Authorship(RATING, Setpoint(OWN, 0.0))
    for i, now in enumerate(TIMES):
        if now < writes_until_s:
            authorship.writing(Setpoint(sent[i], 0.0), i + 1, now)
        if i % 2 == 0:
            authorship.read(Setpoint(shown[i], 0.0), None if numbers is None else int(numbers[i]), i == 0, now)
    return authorship.foreign


DEVICES = {
    **{f"rounds to {step:g} W": step * np.round(SENT / step) for step in (100, 1e3, 5e3, 20e3)},
    "truncates": 2e3 * np.trunc(SENT / 2e3),
    "clamps": np.clip(SENT, -10e3, 40e3),
    "has a least load": np.clip(SENT, 30e3, None),
    "clamps to the sun": np.minimum(SENT, 40e3 + 3e3 * NOISE[1]),
    "is late": np.concatenate([np.full(25, OWN), SENT[:-25]]),
    "is late and rounds": 5e3 * np.round(np.concatenate([np.full(5, OWN), SENT[:-5]]) / 5e3),
    "ramps": ramped(SENT, 100),
}


@pytest.mark.parametrize("device", DEVICES)
def test_what_a_device_does_to_a_setpoint_is_not_foreign(device):
    assert foreign(DEVICES[device]) == 0


@pytest.mark.parametrize("step", [2e3, 3e3])
def test_nor_is_rounding_that_is_little_coarser_than_the_register(step):
    sent = 1e3 * np.round(SENT / 1e3)
    assert foreign(step * np.round(sent / step), sent=sent) == 0


def test_the_setpoint_that_a_previous_run_left_may_stand_and_then_revert():
    assert foreign(np.clip(90e3 - 3e3 * TIMES, OWN, 80e3), writes_until_s=0, numbers=np.full(len(TIMES), 77)) == 0
    assert foreign(np.clip(90e3 - 3e3 * TIMES, OWN, 80e3), writes_until_s=0) == 0


def test_so_may_its_own_while_it_stalls():
    authorship, ours = Authorship(RATING, Setpoint(OWN, 0.0)), Setpoint(60e3, 9e3)
    for now in TIMES[:10]:
        authorship.writing(ours, 0, now)
        authorship.read(ours, None, False, now)
    authorship.read(Setpoint(40e3, 4.5e3), None, False, 2.0)
    assert authorship.foreign == 0


def test_a_listener_finds_a_moving_setpoint_or_sequence_number():
    assert foreign(50e3 + 20 * NOISE[1], writes_until_s=0) > 300  # half of 750 reads move outward
    assert foreign(np.full(len(TIMES), OWN), writes_until_s=0, numbers=1 + np.arange(len(TIMES))) == 749


def test_a_writer_finds_one_that_it_mostly_overwrites():
    assert foreign(np.where(np.arange(len(TIMES)) % 10 == 8, 99e3, SENT)) >= 140  # of 150


@pytest.mark.parametrize(
    ("shown", "count"), [(Setpoint(30e3, 5e3), 10), (Setpoint(30e3, 9e3), 0), (Setpoint(OWN, 0), 0)]
)
def test_a_lower_setpoint_is_foreign_unless_a_clamp_or_a_reversion_would_give_it(shown, count):
    authorship, ours = Authorship(RATING, Setpoint(OWN, 0.0)), Setpoint(60e3, 9e3)
    for i, now in enumerate(TIMES[:40]):
        authorship.writing(ours, 0, now)
        authorship.read(shown if i % 4 == 3 else ours, None, i == 0, now + 0.01)
    assert authorship.foreign == count


def test_a_writer_finds_one_that_always_overwrites_it():
    assert foreign(99e3 + 100 * NOISE[1]) > 300
