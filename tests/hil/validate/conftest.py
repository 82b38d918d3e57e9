import copy
import tomllib

import pytest
import tomli_w

from akooc._files.tables import with_settings

PLANT = """
format = 1
nominal_hz = 50
fidelity = "phasor"
bus = [{ name = "hall", voltage_v = 400 }, { name = "yard", voltage_v = 400 }]
line = [{ name = "cable", from = "hall", to = "yard", r_ohm = 0.02, x_ohm = 0.02 }]
load = [{ name = "saw <b>", bus = "yard", p_kw = 80, q_kvar = 20, model = "power" }]
inverter = [
  { name = "A", bus = "hall", rating_kva = 150, droop = { frequency_pct = 2, voltage_pct = 5 } },
  { name = "B", bus = "yard", rating_kva = 100, droop = { frequency_pct = 2, voltage_pct = 5 } },
]
pmus = { frames_per_s = 25 }
"""
SITE = """
format = 1
nominal_hz = 50
control = { mode = "shadow", all_sources_listed = true, period_s = 0.12 }
recorder = { directory = "kept" }
pmu = [{ name = "pdc", url = "tcp://192.0.2.1:4712" }]

[[der]]
name = "B"
rating_kva = 100
voltage_v = 400
p_min_kw = -30
droop = { hz_per_kw = 0.01, voltage_pct = 5 }
measurement = { pmu = "pdc", station = "YARD", voltage = ["U POS"], current = ["I POS"] }
inverter = { url = "tcp://192.0.2.3", unit = 7, profile = "sunspec" }

[[der]]
name = "A"
rating_kva = 150
voltage_v = 400
droop = { frequency_pct = 2, voltage_pct = 5 }
measurement = { pmu = "pdc", station = "HALL", voltage = ["VA", "VB", "VC"], current = ["IA", "IB", "IC"] }
inverter = { url = "tcp://192.0.2.2" }
"""


@pytest.fixture
def files(tmp_path, monkeypatch):
    """Writes plant.toml and site.toml in the working folder, each with dotted keys changed."""
    monkeypatch.chdir(tmp_path)

    def write(plant=(), site=()):
        for name, text, settings in (("plant", PLANT, plant), ("site", SITE, site)):
            tables = with_settings(tomllib.loads(text), copy.deepcopy(dict(settings)))
            (tmp_path / f"{name}.toml").write_text(tomli_w.dumps(tables))
        return tmp_path / "plant.toml", tmp_path / "site.toml"

    return write
