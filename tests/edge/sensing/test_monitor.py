from edge.sensing.monitor import Board, Monitors
from edge.site.guards import Rule
from tests.edge.sites import make_site


def raised_at(times_s):
    board, rule = Board(make_site()), Rule("", None, raise_s=0.5)
    monitors = Monitors(board)
    for board.now in times_s:
        if monitors.check(rule, True):
            return board.now
    return None


def test_time_in_which_a_monitor_saw_nothing_does_not_count_toward_raising_it():
    assert raised_at(k / 16 for k in range(40)) == 0.5
    assert raised_at(k / 16 for k in (0, 1, *range(20, 40))) == 27 / 16
