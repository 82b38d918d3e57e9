"""The control laws on numpy arrays, and what a law of your own is made of. The bench is in `akooc.bench`."""

from importlib import import_module
from typing import TYPE_CHECKING

__all__ = ["Fleet", "InputError", "Law", "Observation", "Proposal", "make_fleet", "make_law", "make_observation"]

if TYPE_CHECKING:
    from akooc._laws import Fleet, InputError, Law, Observation, Proposal, make_fleet, make_law, make_observation
else:
    # On first use only: every package reads its files through `akooc._files`, and that must not load them all.
    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module 'akooc' has no attribute '{name}'")
        import_module("akooc._start").require("edge")
        return globals().setdefault(name, getattr(import_module("akooc._laws"), name))

    def __dir__() -> list[str]:
        return [*globals(), *__all__]
