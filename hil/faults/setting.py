"""A change of settings in mid-run."""

from typing import Any, Literal

from pydantic import Field

from hil.faults.base import Fault


class SettingChange(Fault):
    """Settings of the plant or its devices change, as after a firmware update; `set` takes the keys of --set."""

    where = "inverter"  # the rig plays it, on the inverters' schedule
    aimed_at = "site"
    drawn = False

    kind: Literal["setting-change"] = "setting-change"
    set: dict[str, Any] = Field(min_length=1)
