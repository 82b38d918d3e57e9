import itertools

import pytest
from hypothesis import given
from hypothesis import strategies as st

from firmware_bridge.c37118 import splitter as module
from firmware_bridge.c37118.splitter import Splitter
from tests.firmware_bridge.c37118.wire import cfg2, data, frame

FRAMES = [cfg2(), data(), frame(4, b"\0\2"), frame(1, b""), data(fracsec=0xAA01AA)]
junk = st.lists(st.sampled_from([b"\xaa", b"\xaa\x01", b"\xff\xff", b"\0\x20", data()[:20]]) | st.binary(max_size=9))


def feed(raw, cuts):
    splitter, edges = Splitter(), [0, *sorted(cut % (len(raw) + 1) for cut in cuts), len(raw)]
    return [frame for a, b in itertools.pairwise(edges) for frame in splitter.feed(raw[a:b])], splitter


@given(st.lists(st.tuples(junk, st.sampled_from(FRAMES))), st.lists(st.integers(0, 10_000)))
def test_every_frame_is_found_among_junk_however_the_reads_fall(parts, cuts):
    raw = b"".join(b"".join(noise) + good for noise, good in parts)
    found, splitter = feed(raw, cuts)
    assert found == [good for _, good in parts]
    assert splitter.skipped == len(raw) - sum(map(len, found))


def test_a_false_size_of_65535_does_not_delay_the_next_frame():
    splitter = Splitter()
    assert splitter.feed(b"\xaa\x01\xff\xff") == []
    assert splitter.feed(data()) == [data()]


@pytest.mark.parametrize("position", range(len(data())))
def test_one_wrong_byte_costs_its_own_frame_and_no_other(position):
    damaged = bytearray(data(fracsec=1))
    damaged[position] ^= 0x41
    assert Splitter().feed(data() + damaged + data(fracsec=2)) == [data(), data(fracsec=2)]


def test_the_largest_frame_passes_in_pieces():
    largest = frame(1, b"x" * (0xFFFF - 16))
    assert feed(b"junk" + largest, range(0, 0xFFFF, 1460))[0] == [largest]


def test_a_flood_of_false_sizes_takes_bounded_memory_and_work(monkeypatch):
    checked, crc = [], module.crc_hqx
    monkeypatch.setattr(module, "crc_hqx", lambda raw, start: checked.append(len(raw)) or crc(raw, start))
    splitter = Splitter()
    for chunks in range(1, 101):
        splitter.feed(b"\xaa\x01\xff\xff" * 1000)
        assert 4000 * chunks - splitter.skipped <= 0xFFFF
    assert sum(checked) < 20 * 400_000  # checking each candidate would take 16,000 times the input
    assert splitter.feed(data()) == [data()]
