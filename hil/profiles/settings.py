"""The keys of a load's or a PV's `profile` table."""

from typing import Literal

from pydantic import Field

from akooc._files.toml import Section


class Profile(Section):
    """A column of a CSV file.

    Power runs straight from row to row, across empty cells, and stays level before the first value and after the last.
    """

    file: str  # relative to the plant file
    column: str  # the heading of the power or the energy
    time_column: str | None = None  # by default the one headed "time", or the first, or the one with dates
    # of times that are bare numbers, where the heading does not say
    time_unit: Literal["ms", "s", "min", "h", "d", "hhmm", "hhmmss"] | None = None
    # Power, energy for each interval, or a meter's counter. By default what the file says, or power if there is a
    # scale.
    kind: Literal["power", "energy", "counter"] | None = None
    scale: float | None = None  # a factor to kW, or to kWh for energy and counters, in place of the file's unit
    start_s: float = Field(0.0, ge=0, le=1e9)  # how far into the file the run begins
