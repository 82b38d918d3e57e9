"""The control laws on numpy arrays, and what a law of your own is made of. The bench is in `akooc.bench`."""

from edge.laws.arrays import make_fleet, make_observation
from edge.laws.protocol import Fleet, Law, Observation, Proposal
from edge.laws.registry import make_law
from firmware_bridge.errors import InputError

__all__ = ["Fleet", "InputError", "Law", "Observation", "Proposal", "make_fleet", "make_law", "make_observation"]
