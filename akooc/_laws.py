"""Where the names of `akooc` come from."""

from akooc._files.errors import InputError
from edge.laws.arrays import make_fleet, make_observation
from edge.laws.protocol import Law, Observation, Proposal
from edge.laws.registry import make_law
from edge.site.fleet import Fleet

__all__ = ["Fleet", "InputError", "Law", "Observation", "Proposal", "make_fleet", "make_law", "make_observation"]
