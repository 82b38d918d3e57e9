import http.client
import time
from contextlib import ExitStack

import pytest

from edge.service.ring import CycleRing
from edge.site.service_tables import ScadaSettings, StatusSettings
from tests.edge.cycles import ODD_NAME, free_address, observing, run_core
from tests.edge.sites import der_table, make_site


class Served:
    """A status server, fed with cycles by the test."""

    def __init__(self, stack, folder, site=None):
        self.address, self.scada = free_address(), free_address()
        site = site or make_site(["A", "B", der_table(ODD_NAME)], name="Harbour <i>")
        self.site = site.model_copy(
            update={"status": StatusSettings(listen=self.address), "scada": ScadaSettings(listen=self.scada)}
        )
        self.design = None  # it stands in for the law
        self._observe = stack.enter_context(observing(self.site, folder / "site.toml", law=self))
        self.stop = stack.close

    def cycles(self, ending_in_s=60.0):
        """They end in the future by default, so that they stay fresh however slow the machine is."""
        return run_core(self.site, 19, time.monotonic() + ending_in_s - 18 * 0.06)

    def show(self, *cycles):
        for cycle in cycles:
            self._observe(cycle)

    def get(self, path, method="GET"):
        connection = http.client.HTTPConnection(self.address, timeout=20)
        try:
            connection.request(method, path)
            response = connection.getresponse()
            return response.status, response.read().decode()
        finally:
            connection.close()


@pytest.fixture
def serve(tmp_path, monkeypatch):
    """No cycle runs meanwhile, so the server need not wait for the end of one."""
    monkeypatch.setattr(CycleRing, "busy_for_s", lambda *_: 0.0)
    with ExitStack() as stack:
        yield lambda site=None: Served(stack, tmp_path, site)


@pytest.fixture
def served(serve):
    return serve()
