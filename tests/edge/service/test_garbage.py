import gc
import weakref

from edge.service.garbage import collecting_after_cycles


class Knot:
    def __init__(self):
        self.itself = self


def test_garbage_waits_for_the_end_of_a_cycle_and_then_goes():
    with collecting_after_cycles(ders=4) as end_of_cycle:
        first = weakref.ref(Knot())
        for _ in range(10_000):
            Knot()
        assert first() is not None
        end_of_cycle(None)
        assert first() is None
    assert gc.isenabled()


def test_a_little_garbage_costs_no_collection():
    with collecting_after_cycles(ders=4) as end_of_cycle:
        gc.collect()
        only = weakref.ref(Knot())
        end_of_cycle(None)
        assert only() is not None
