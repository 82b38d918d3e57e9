"""The law on inverters whose delay and lag it is not told, in a plant that shares no code with it."""

from collections import deque
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

import akooc
from edge.benchmark.grid import mixed_site
from edge.cycle.controller import Controller
from edge.orders.places import Place
from edge.recording.reader import open_recording
from edge.recording.replay import recorded_site
from edge.service.memory import ModelFile, recall
from edge.status.learned import explain, responses, step_responses
from firmware_bridge.modbus.inverters import InverterStatus
from tests.edge.recording.recordings import record
from tests.edge.sites import inputs, sample

SITE = mixed_site(2)
FLEET = SITE.fleet()


def run(loads, lag_s=0.5, step_hz=1e-9, shadow_cycles=0, **options):
    """Each load lasts 4.2 s. Return the frequency in the last, the last proposal, and every shift less the load."""
    law, droop, noise = akooc.make_law("akooc", FLEET, options), FLEET.frequency_droop, np.random.default_rng(0)
    sent = acting = loads[0] * FLEET.rating
    wire, hz, moves = deque([sent] * 2), [], []
    for k, load in enumerate(np.repeat(loads, 70)):
        step = 2 * np.pi * step_hz / droop
        acting = acting + (1 - np.exp(-0.06 / lag_s)) * (step * np.round(wire.popleft() / step) - acting)
        rate = (acting.sum() - load * FLEET.rating.sum()) / (1 / droop).sum()
        angle_step, p = 0.06 * rate + 1e-4 * noise.standard_normal(2), acting - rate / droop
        seen = akooc.make_observation(FLEET, angle_step=angle_step, voltage=1, p=p, q=0, p_set=sent, q_set=0)
        seen = replace(seen, shadow=k < shadow_cycles)
        if not k:
            law.reset(seen)
        sent = (proposal := law.step(seen)).p
        wire.append(sent)
        hz.append(rate / 2 / np.pi)
        moves.append((droop * (sent - p)).mean() / 2 / np.pi)
    return np.array(hz[-70:]), proposal, np.array(moves)


def test_load_steps_teach_it_the_lag_and_halve_the_settling():
    loads = [0.2, 0.35, 0.2, 0.3, 0.45]
    (learned, last, _), (unlearned, _, _) = run(loads), run(loads, learning=False)
    assert (np.abs(learned) > 0.05).sum() <= (np.abs(unlearned) > 0.05).sum() / 2
    lags_s = [each.lag_s + each.droop_lag_s for each in responses(last.model, 0.06) if each.axis == "frequency"]
    assert lags_s == pytest.approx([0.5, 0.5], abs=0.12)
    assert explain(step_responses(last.model, 0.06), ["B1", "B2"])[0].startswith("B1 frequency: follows in 0.")


def test_the_probe_is_small_and_brief_and_off_unless_stated():
    moves = np.abs(run([0.3] * 3, probe=True)[2])
    assert 0.01 < moves.max() < 0.025  # 20 mHz, and the law's own answer to noise
    assert moves[round(10 / 0.06) :].max() < 0.01
    assert np.abs(run([0.3])[2]).max() < 0.002


def test_the_probe_waits_until_shadow_mode_ends():
    moves = np.abs(run([0.3] * 4, probe=True, shadow_cycles=200)[2])
    assert moves[:200].max() < 0.002
    assert moves[200:].max() > 0.01


def test_what_was_learned_serves_the_same_site_only(tmp_path, caplog):
    last, place = run([0.2, 0.35, 0.2])[1], Place(tmp_path, "site")
    ModelFile(SITE, SimpleNamespace(model=last.model), SimpleNamespace(place=place)).save()
    recalled = recall(SITE, [place])
    options = recalled.control.options
    assert options["known"] == [dict(each) for each in responses(last.model, 0.06)] != []
    assert np.std(run([0.2, 0.35], **options)[0]) < np.std(run([0.2, 0.35])[0])
    first = Controller(recalled).step(inputs(0.0, [sample(0.0)] * 2, [InverterStatus(True)] * 2))
    (recording,) = open_recording([record(recalled, tmp_path, [first])], pytest.fail)
    assert recorded_site(recording).control.options == options
    assert "known" not in recall(mixed_site(3), [place]).control.options
    (tmp_path / "site.model.json").write_text("[1")
    assert recall(SITE, [place]) is SITE
    assert caplog.text.count("learns afresh") == 2


def test_a_saved_model_is_the_starting_point_and_what_is_not_known_is_said():
    known = {"der": 0, "axis": "frequency", "delay_s": 0.12, "lag_s": 0.45, "ramp_s": 0.0, "droop_lag_s": 0.0}
    law = akooc.make_law("akooc", FLEET, {"known": [known | {"gain": 1.7, "excess": 0.0, "cross": 0.0}]})
    law.reset(seen := akooc.make_observation(FLEET, angle_step=0, voltage=1, p=0, q=0, p_set=0, q_set=0))
    model = law.step(seen).model
    (found,) = responses(model, 0.06)
    assert (found.delay_s, found.lag_s + found.droop_lag_s) == pytest.approx((0.12, 0.45), abs=0.04)
    told, unknown = explain(step_responses(model, 0.06), ["B1", "B2"])
    assert told.endswith("; its droop is 1.7 times the site file's")
    assert unknown == "not yet known: B1 voltage, B2 frequency, B2 voltage"
