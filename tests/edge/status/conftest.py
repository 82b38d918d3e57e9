import http.client
import time
from contextlib import ExitStack

import pytest

from edge.cycle.lull import Lull
from edge.service.observers import start_observers
from edge.site.service_tables import StatusSettings
from tests.edge.cycles import ODD_NAME, free_address, run_core
from tests.edge.sites import der_table, make_site


class Served:
    """A status server, fed with cycles by the test."""

    def __init__(self, stack, folder, site=None):
        self.address = free_address()
        site = site or make_site(["A", "B", der_table(ODD_NAME)], name="Harbour <i>")
        self.site = site.model_copy(update={"status": StatusSettings(listen=self.address)})
        self.design = None
        self._observe = stack.enter_context(start_observers(self.site, folder / "site.toml", lambda: self.design))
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
def served(tmp_path):
    with ExitStack() as stack:
        yield Served(stack, tmp_path)


@pytest.fixture
def serve(tmp_path, monkeypatch):
    """For a site of the test's own. No cycle runs meanwhile, so the server need not wait for the end of one."""
    monkeypatch.setattr(Lull, "delay_s", lambda *_: 0.0)
    with ExitStack() as stack:
        yield lambda site: Served(stack, tmp_path, site)
