"""A suite's `[generated]` table: random microgrids with real equipment, to run its scenarios on."""

import itertools
import random
from collections.abc import Iterator
from pathlib import Path
from typing import Self

import tomli_w
from pydantic import Field, model_validator

from akooc._files.text import write_text
from akooc._files.toml import Section
from hil.campaign.cases import digest
from hil.plant.generate import MAX_EQUIPPED_DERS, generate, is_sound, load_step
from hil.plant.generate_meters import metered

MAX_PLANTS = 1000
PLANTS = "plants"  # in the campaign's folder


class Generated(Section):
    """Runs each scenario on random microgrids with real equipment, written to `plants/` in the campaign's folder."""

    plants: int = Field(ge=1, le=MAX_PLANTS)  # how many; each has random mixes of its own
    seed: int = Field(0, ge=0, lt=2**32)  # the seed that they are drawn from
    ders: tuple[int, int] = (2, 5)  # the fewest and the most DERs
    # The same plants, measured over Modbus: a third each by their inverters, by one kind of meter, and by a mix. Some
    # take the frequency from one PMU or good meter. Three diesel sets in four are read through their controllers.
    metered: bool = False

    @model_validator(mode="after")
    def _in_range(self) -> Self:
        if not 2 <= self.ders[0] <= self.ders[1] <= MAX_EQUIPPED_DERS:
            raise ValueError(f"ders: write [least, most], from 2 to {MAX_EQUIPPED_DERS}")
        return self


def write_plants(settings: Generated, folder: Path) -> Iterator[Path]:
    """Plant files that are sound on droop alone. Each is named after its content, so none replaces another."""
    for number in range(settings.plants):
        text = _plant_text(settings, number)
        path = folder.absolute() / PLANTS / f"plant-{number + 1:03}-{digest(text)[:8]}.toml"
        write_text(path, text, whole=True)
        yield path


def _plant_text(settings: Generated, number: int) -> str:
    """A plant depends on its number, and not on how many are drawn."""
    rng = random.Random(f"{settings.seed}/{number}")
    ders = rng.randint(*settings.ders)
    seeds = (rng.getrandbits(32) for _ in itertools.count())
    drawn = ((seed, generate(seed, ders, equipment=True)) for seed in seeds)
    plant = next(tables for seed, tables in drawn if is_sound(tables, load_step(seed, tables)))
    return tomli_w.dumps(plant | {"meters": metered(rng, plant)} if settings.metered else plant)
