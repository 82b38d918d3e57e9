"""A change of settings in mid-run."""

from typing import Any

from pydantic import Field

from hil.faults.base import Fault


class SettingChange(Fault, kind="setting-change", words="The equipment's settings change"):
    """Settings of the plant or its devices change, as after a firmware update; `set` takes the keys of --set.

    They change back at the end, and the site file keeps the old values. A run takes up to 100, and a later one wins.
    """

    where = "inverter"  # the rig plays it, on the inverters' schedule
    aimed_at = "site"
    drawn = False

    # Quoted dotted keys, as in `"inverters.der.DER2.lags_s" = [0.8]`: any key of an inverter's response; a PMU's
    # `filter`, `window_s`, `latency_s`, `noise` and `frequency_noise_hz`; and under `plant.`, the settings of its
    # sources.
    set: dict[str, Any] = Field(min_length=1)
