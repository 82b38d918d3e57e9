"""What the default law has learned, kept from one run to the next."""

import json
import logging
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from akooc._files.errors import InputError
from edge.laws.registry import make_law
from edge.orders.handler import OrderHandler
from edge.orders.places import Place
from edge.orders.store import write_beside
from edge.site.file import Site
from edge.status.history import History
from edge.status.learned import responses

FORMAT, MAX_BYTES, SAVE_S = 1, 1 << 20, 60.0

_log = logging.getLogger("akooc")


def _path(place: Place) -> Path:
    return place.folder / f"{place.name}.model.json"


def _identity(site: Site) -> dict[str, Any]:
    ders = [[der.name, der.rating_kva, der.droop.model_dump()] for der in site.ders]
    return {"format": FORMAT, "nominal_hz": site.nominal_hz, "period_s": site.control.period_s, "ders": ders}


def recall(site: Site, places: Sequence[Place]) -> Site:
    """The site with the saved figures as its law's option `known`, so that a recording holds them too."""
    control, path = site.control, next(filter(os.path.isfile, map(_path, places)), None)
    if not path or control.law != "akooc" or "known" in control.options or control.options.get("learning") is False:
        return site
    try:
        with path.open("rb") as file:
            saved = json.loads(file.read(MAX_BYTES))
        if changed := [key for key, value in _identity(site).items() if saved[key] != value]:
            raise InputError(f"it differs from this site or release in: {', '.join(changed)}")
        options = {**control.options, "known": saved["known"]}
        make_law(control.law, site.fleet(), options)
    except (OSError, ValueError, KeyError, TypeError, RecursionError, InputError) as error:
        _log.warning("warning: %s: not used, so the controller learns afresh: %s", path, error)
        return site
    return site.model_copy(update={"control": control.model_copy(update={"options": options})})


class ModelFile:
    """It lies beside the kept orders."""

    def __init__(self, site: Site, history: History, orders: OrderHandler) -> None:
        self._site, self._history, self._orders = site, history, orders
        self._saved: list[dict[str, Any]] = []

    def save(self) -> None:
        model, place = self._history.model, self._orders.place
        known = list(map(dict, responses(model, self._site.control.period_s))) if model else []
        if place and known and known != self._saved:
            try:
                write_beside(_path(place), _identity(self._site) | {"known": known}).replace(_path(place))
                self._saved = known
            except OSError as error:
                _log.warning("warning: %s: cannot save what was learned: %s", _path(place), error.strerror)
