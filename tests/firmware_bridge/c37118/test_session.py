import pytest
from hypothesis import given
from hypothesis import strategies as st

from firmware_bridge.c37118.session import Session
from tests.firmware_bridge.c37118.wire import cfg2, data, frame

ON, HEADER, CFG2, CFG3 = 2, 3, 5, 6
CHANGE = 0x0400


def asks(session, now):
    """The id and the code of the command that is due."""
    command = session.command(now)
    return command and (int.from_bytes(command[4:6]), int.from_bytes(command[14:16]))


def streaming(**how):
    session = Session(7, 0.0, **how)
    asks(session, 0.0)
    session.receive(cfg2(), 0.0)
    asks(session, 0.0)
    assert session.receive(data(), 0.0)
    return session


def voltages(frames):
    position = [channel.name for channel in frames[0].configuration.stations[0].phasors].index("V")
    return [abs(frame.stations[0].phasors[position]) for frame in frames]


def test_commands_go_one_at_a_time_to_the_streams_id_and_not_the_stations():
    session = Session(7, 0.0)
    assert [asks(session, 0.0), asks(session, 0.0)] == [(7, CFG2), None]
    session.receive(cfg2(), 0.1)
    assert [asks(session, 0.1), asks(session, 0.1)] == [(7, ON), None]
    session.receive(data(), 0.2)
    assert (asks(session, 1.0), session.problem(1.0)) == (None, None)


def test_lost_commands_are_repeated_and_cfg3_is_tried_in_turn():
    session = Session(7, 0.0)
    assert [asks(session, now)[1] for now in (0, 0.5, 1, 1.5, 2)] == [CFG2, CFG2, CFG3, CFG3, CFG2]
    assert "stream id 7" in session.problem(2)
    session.receive(cfg2(), 2)
    assert [asks(session, now)[1] for now in (2, 2.5)] == [ON, ON]


def test_data_before_the_configuration_is_dropped():
    assert len(Session(7, 0.0).receive(data() + data() + cfg2() + data(), 0.0)) == 1


def test_cfg1_is_not_taken_for_the_layout():
    assert voltages(streaming().receive(cfg2(["I", "V"], kind=2) + data(), 0.1)) == [230]


@pytest.mark.parametrize(
    ("reply", "header"), [(b"", None), (frame(1, b""), ""), (frame(1, b"ACME\r\nPMU 3", stream_id=0), "ACME PMU 3")]
)
def test_the_data_never_waits_for_a_header(reply, header):
    session = streaming(ask_header=True)
    assert asks(session, 0.5) == (7, HEADER)
    assert len(session.receive(reply + data(), 0.6)) == 1
    assert (session.header, asks(session, 1.5)) == (header, None)


def test_both_edges_of_the_change_bit_fetch_the_configuration_before_any_frame_is_read():
    session = streaming()
    swapped = [(10, 0), (230, 0)]
    assert session.receive(data(*swapped, stat=CHANGE) * 2, 0.1) == []
    assert asks(session, 0.1) == (7, CFG2)
    assert voltages(session.receive(cfg2(["I", "V"]) + data(*swapped, stat=CHANGE) * 2, 0.1)) == [230, 230]
    assert session.receive(data(), 0.2) == []
    assert asks(session, 0.2) == (7, CFG2)
    assert voltages(session.receive(cfg2() + data(), 0.2)) == [230]


def test_a_change_between_the_configuration_and_the_first_data_is_noticed():
    session = Session(7, 0.0)
    assert session.receive(cfg2() + data(stat=CHANGE), 0.0) == []
    assert len(session.receive(cfg2() + data(stat=CHANGE), 0.1)) == 1


def test_a_frame_of_another_size_fetches_the_configuration():
    session = streaming()
    assert session.receive(data((230, 0)), 0.1) == []
    assert asks(session, 0.1) == (7, CFG2)
    assert "34 bytes, but its configuration describes 42" in session.problem(0.1)
    assert voltages(session.receive(cfg2(["V"]) + data((230, 0)), 0.1)) == [230]


def test_a_configuration_that_never_fits_is_not_requested_for_each_frame():
    session, requests = streaming(), 0
    for number in range(50):
        session.receive(data((230, 0)), number / 50)
        if asks(session, number / 50):
            requests += 1
            session.receive(cfg2(), number / 50)
    assert requests <= 3


def test_a_spontaneous_stream_whose_values_carry_on_loses_nothing_at_either_edge():
    session = streaming(commanded=False)
    turned = data((229, 0.3), (10.4, 0.3), stat=CHANGE)
    assert len(session.receive(turned + data((230, 0), (25, 1), stat=CHANGE), 0.1)) == 2
    assert len(session.receive(data((230, 0), (25, 1)), 60.1)) == 1
    assert (asks(session, 60.1), session.problem(60.1)) == (None, None)


@pytest.mark.parametrize("changed", [((10, 0), (230, 0)), ((230, 0), (20, 0)), ((230, 0), (10, 2.1))])
@pytest.mark.parametrize("warned", [False, True])
def test_a_spontaneous_stream_whose_values_jump_at_an_edge_pauses_until_its_configuration(changed, warned):
    session = streaming(commanded=False)
    session.receive(data(stat=CHANGE) * warned, 0.1)
    after = data(*changed, stat=0 if warned else CHANGE)
    assert session.receive(after * 2, 0.2) == []
    assert voltages(session.receive(cfg2(["I", "V"]) + data((10, 0), (230, 0)), 0.3)) == [230]


def test_after_an_edge_a_spontaneous_stream_is_dropped_while_its_voltage_is_implausible():
    session = streaming(commanded=False)
    session.receive(data(stat=CHANGE), 0.1)
    assert session.receive(data((10, 0), (230, 0), stat=CHANGE), 0.2) == []
    assert "jumped" in session.problem(0.2)
    assert len(session.receive(data(stat=CHANGE), 0.3)) == 1


@pytest.mark.parametrize(("datagrams", "count"), [(False, 1), (True, 0)])
def test_nothing_is_carried_from_one_datagram_to_the_next(datagrams, count):
    session = streaming(datagrams=datagrams)
    assert len(session.receive(data()[:20], 0.1) + session.receive(data()[20:], 0.1)) == count


def test_another_streams_id_is_named_or_else_adopted():
    strict, open_minded = Session(1, 0.0), Session(None, 0.0)
    assert strict.receive(cfg2() + data(), 0.0) == []
    assert strict.problem(0.0) == "the stream's id is 7, not 1"
    assert asks(open_minded, 0.0) == (1, CFG2)
    open_minded.receive(data(), 0.1)
    assert asks(open_minded, 0.1) == (7, CFG2)


def test_a_slow_stream_is_given_three_frames_before_it_counts_as_stalled():
    session = Session(7, 0.0)
    session.receive(cfg2(rate=-5) + data(), 0.0)
    assert [session.stalled(14.0), session.stalled(16.0), streaming().stalled(2.1)] == [False, True, True]


def test_a_configuration_that_trickles_in_is_awaited():
    session = Session(7, 0.0)
    asks(session, 0.0)
    for number, start in enumerate(range(0, len(cfg2()) - 8, 8)):
        session.receive(cfg2()[start : start + 8], 0.4 * number)
        assert (asks(session, 0.4 * number), session.stalled(0.4 * number)) == (None, False)


well_sealed = st.builds(frame, st.integers(0, 7), st.binary(max_size=90), st.sampled_from([0, 7]))


@given(st.lists(st.binary() | well_sealed | st.sampled_from([cfg2(), data(), data(stat=CHANGE)])), st.booleans())
def test_after_any_bytes_a_good_configuration_brings_good_data(chunks, datagrams):
    session = Session(7, 0.0, datagrams=datagrams)
    for now, chunk in enumerate(chunks):
        session.receive(chunk, now)
        session.command(now)
        session.problem(now)
    assert voltages(session.receive((cfg2() + data()) * 2, len(chunks)))[-1] == 230
