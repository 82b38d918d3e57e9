"""Each DER's fixed figures, in per unit.

The cycle works on plain numbers, one DER or one island at a time. For a site's few DERs that is several times quicker
than arrays, which only the ensemble and the laws' interface use. Powers and setpoints are P + jQ.
"""

from dataclasses import dataclass

from edge.site.file import Site

Pair = tuple[float, float]  # for each axis: frequency and P, then voltage and Q. Or the two ends of a range


@dataclass(frozen=True, slots=True)
class Nameplate:
    name: str
    rating: float
    droop: Pair  # in rad/s and in pu of voltage, for a unit of power
    fallback: complex
    angle_droop: bool

    def setpoint(self, power: complex, frequency: float, voltage: float) -> complex:
        """The one whose droop lines pass through this power, at these deviations from nominal."""
        return complex(power.real + frequency / self.droop[0], power.imag + voltage / self.droop[1])


def nameplates(site: Site) -> list[Nameplate]:
    fleet = site.fleet()
    droops = zip(fleet.frequency_droop.tolist(), fleet.voltage_droop.tolist(), strict=True)
    fallbacks = map(complex, *site.fallback().tolist())
    each = zip(site.ders, fleet.rating.tolist(), droops, fallbacks, strict=True)
    return [
        Nameplate(der.name, rating, droop, fallback, bool(der.droop.angle_rad)) for der, rating, droop, fallback in each
    ]


def clip(value: float, low: float, high: float) -> float:
    value = low if value < low else value  # several times quicker than `max` and `min`
    return high if value > high else value
