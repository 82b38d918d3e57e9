import pytest

from akooc._files.errors import InputError
from edge.site.orders import NO_ORDERS, give
from tests.edge.sites import make_site

VOLTS = {"pmu": "A", "voltage": ["V2"]}
BUS = {"name": "street", "voltage_v": 400, "measurement": VOLTS}
TIE = {"name": "grid", "voltage_v": 400, "near": VOLTS, "far": VOLTS | {"pmu": "B"}}


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"genset": [BUS | {"rating_kva": 100}]}, "needs a current"),
        ({"load_bus": [BUS, BUS]}, "'street' is used 2 times"),
        ({"load_bus": [BUS | {"beside": "E"}]}, "no DER is named 'E'"),
        ({"load_bus": [BUS | {"measurement": VOLTS | {"pmu": "E"}}]}, "street: pmu: no .* is named 'E'"),
        ({"tie": TIE | {"far": VOLTS}}, "always look in step"),
        ({"tie": TIE}, "to show that it has closed"),
    ],
)
def test_a_mistake_is_named(tables, message):
    with pytest.raises(InputError, match=message):
        make_site(**tables)


def test_resync_is_refused_without_a_tie():
    with pytest.raises(InputError, match=r"no \[tie\]"):
        give(make_site(), NO_ORDERS, {"resync": True}, "test")
