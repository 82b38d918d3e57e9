"""`akooc-hil site`."""

from akooc._files.builtin import locate
from edge.site.service_tables import DEFAULT_LISTEN
from hil.commands.inspect import PlantName
from hil.plant.saving import Force, Out, save
from hil.run.rig import Rig
from hil.scenario.file import scenario_from
from hil.scenario.site import DEFAULT_LAW, SITE_HEADER, checked_site, matching_tables, site_text

HEADER = """\
# Ratings, droops, fallback setpoints and neighbours come from the plant file. The addresses, channel names and inverter
# profiles are those of the bench: put in your devices' own, then run `akooc check` on this file.
# The gensets and all_sources_listed come from the plant file too: add any source that it leaves out.
# In shadow mode the controller writes to no device.

"""


def command(plant: PlantName, out: Out = None, force: Force = False) -> None:
    """Write the site file that matches a plant, in shadow mode."""
    path = locate("plants", plant)
    scenario = scenario_from({"format": 1, "plant": str(path.absolute()), "duration_s": 1}, path)
    tables = matching_tables(scenario, Rig(scenario, seed=0).banks, DEFAULT_LAW, {})
    checked_site(scenario, tables)
    service = {"recorder": {"directory": "recordings"}, "status": {"listen": DEFAULT_LISTEN}}
    text = site_text(scenario, {**tables, "control": {"all_sources_listed": True, "mode": "shadow"}, **service})
    save(HEADER + text.removeprefix(SITE_HEADER), out, replace=force)
