import pytest

from hil.report.winner import FIGURES, against, strongest


def figures(*values):
    return dict(zip(FIGURES, values, strict=True))


@pytest.mark.parametrize(
    ("ours", "theirs", "sentence"),
    [
        ((1, 0.02, 0.01), (2, 0.02, 0.01), "a beats b: its settling time is 50 % lower."),
        ((1, 0.04, 0.01), (1, 0.03, 0.01), "b beats a: its frequency error is 25 % lower."),
        ((1, 0.02, 0.01), (None, 0.02, 0.01), "a beats b: b never settles."),
        ((1, 0.01, 0.01), (None, 0.02, 0.01), "a beats b: its frequency error is 50 % lower and b never settles."),
        ((None, 0.02, 0.01), (None, 0.0204, 0.01), "a and b tie: no figure differs by over 5 %."),
        ((0, 0.02, 0.01), (0.05, 0.02, 0.01), "a and b tie: no figure differs by over 5 %."),
        (
            (1, 0.02, 0.02),
            (2, 0.02, 0.01),
            "a and b each win in part: the first on settling time, the second on voltage error.",
        ),
    ],
)
def test_who_won(ours, theirs, sentence):
    assert against("a", figures(*ours), "b", figures(*theirs)) == sentence


def test_a_rival_that_settles_is_stronger_than_one_that_does_not():
    assert strongest({"quick": figures(None, 0.01, 0.01), "sure": figures(5, 0.5, 0.5)}) == "sure"
