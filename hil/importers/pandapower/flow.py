"""A draft's power flow as pandapower poses it: generators hold their voltage, and a slack bus has no impedance.

A plant's machines state their Q instead, and its own power flow takes it from there.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from hil.importers.pandapower.draft import Entry

_ITERATIONS = 30
_BREAKER_OHM = 1e-6


@dataclass(frozen=True, slots=True)
class Solved:
    """By the name of the bus."""

    voltage_pu: dict[str, float]
    needed_kva: dict[str, complex]  # beyond what was given, from whatever holds the voltage


def solve(
    tables: Mapping[str, list[Entry]], given_kva: Mapping[str, complex], held_pu: Mapping[str, float], slack: str
) -> Solved | None:
    """Newton's method from a flat start. None if it does not converge."""
    index = {bus["name"]: k for k, bus in enumerate(tables["bus"])}
    y, wanted = _network(tables, index)
    size, angle = np.full(len(index), np.mean(list(held_pu.values()))), np.zeros(len(index))
    for name, kva in given_kva.items():
        wanted[index[name]] += kva
    size[[index[name] for name in held_pu]] = list(held_pu.values())
    free = np.flatnonzero([name != slack for name in index] + [name not in held_pu for name in index])
    for _ in range(_ITERATIONS):
        v = size * np.exp(1j * angle)
        power = v * (y @ v).conj()
        own, across = sparse.diags(power), sparse.diags(v) @ (y @ sparse.diags(v)).conj()
        slopes = sparse.hstack([1j * (own - across), (own + across) @ sparse.diags(1 / size)])
        jacobian = sparse.vstack([slopes.real, slopes.imag], format="csr")[free][:, free]
        step, error = np.zeros(2 * len(index)), wanted - power
        try:
            step[free] = splu(jacobian.tocsc()).solve(np.r_[error.real, error.imag][free]) if len(free) else 0
        except RuntimeError:
            return None
        if (largest := np.abs(step).max()) < 1e-8:
            return Solved(
                dict(zip(index, size.tolist(), strict=True)), dict(zip(index, (-error).tolist(), strict=True))
            )
        step *= min(1, 0.5 / largest)
        angle, size = angle + step[: len(index)], size + step[len(index) :]
        if not size.min() > 0.1:
            return None
    return None


def _network(tables: Mapping[str, list[Entry]], index: Mapping[str, int]) -> tuple[sparse.csr_matrix, np.ndarray]:
    """The admittance matrix, in kVA at 1 pu, and the constant power into each bus."""
    volts = {bus["name"]: bus["voltage_v"] for bus in tables["bus"]}
    entries: list[tuple[int, int, complex]] = [(0, 0, 0j)]
    for table in ("line", "transformer", "breaker"):
        for branch in (branch for branch in tables[table] if branch.get("closed", True)):
            a, b, gain = index[branch["from"]], index[branch["to"]], 1 / branch.get("ratio", 1)
            per_siemens = volts[branch["to"]] ** 2 / 1000
            if table == "transformer":
                series = 100 * branch["rating_kva"] / complex(branch["r_pct"], branch["x_pct"])
                entries.append((b, b, complex(branch["no_load_kw"], -branch["no_load_kvar"])))
            else:
                series = per_siemens / complex(branch.get("r_ohm", _BREAKER_OHM), branch.get("x_ohm", 0))
            own = 0.5e-6j * branch.get("b_us", 0) * per_siemens
            entries += [
                (a, a, series * gain**2 + own),
                (b, b, series + own),
                (a, b, -series * gain),
                (b, a, -series * gain),
            ]
    power = np.zeros(len(index), complex)
    for table, sign in (("load", -1), ("pv", 1), ("capacitor", 1)):
        for shunt in tables[table]:
            k, kva = index[shunt["bus"]], sign * complex(shunt.get("p_kw", 0), shunt["q_kvar"])
            if table == "pv" or shunt.get("model") == "power":
                power[k] += kva
            else:
                entries.append((k, k, -kva.conjugate()))
    rows, columns, values = zip(*entries, strict=True)
    return sparse.csr_matrix((values, (rows, columns)), shape=(len(index),) * 2), power
