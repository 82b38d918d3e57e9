import pytest

from edge.laws.slack import Slack


@pytest.mark.parametrize(("load", "size"), [(1.0, 0.52), (1.1, 0.0)])
def test_a_swing_counts_as_hunting_unless_a_step_in_load_caused_it(load, size):
    slack = Slack()
    for _ in range(30):
        slack.update(0.06, 1.0, 0.2, 0.0, False)
    slack.update(0.06, load, -0.8, 0.0, False)
    assert slack.size == pytest.approx(size, abs=0.01)
