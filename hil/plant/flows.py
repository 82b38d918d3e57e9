"""The voltages and powers of a whole plant at the start or at a row of its trace, in engineering units."""

from dataclasses import dataclass

import numpy as np

from hil.plant.circuit import Circuit


@dataclass(frozen=True, slots=True)
class Flows:
    """Powers are complex, in kVA, and all are by name."""

    voltage_pu: dict[str, complex]  # of the buses
    supplied_kva: dict[str, complex]  # by inverters at their terminals, and by diesels, PV and the grid at their buses
    drawn_kva: dict[str, complex]  # by loads and capacitors
    sent_kva: dict[str, complex]  # into each branch at its `from` end
    losses_kw: float  # I²R in branches and couplings, and the transformers' cores


def flows(circuit: Circuit) -> Flows:
    spec, base, ders = circuit.spec, circuit.base_kva, circuit.inverters
    v, branches = np.append(circuit.buses["v"], 0), circuit.branches
    voltage = {name: complex(v[bus]) for name, bus in circuit.bus_index.items()}
    supplied = np.r_[ders["supplied"], circuit.pvs["supplied"], branches["supplied"][-1 - len(spec.diesels) :]]
    # The models keep the capacitance of a leading load at its bus, outside the load's own current.
    loads, load_v = circuit.loads, v[circuit.loads["bus"]]
    q = loads["power"].imag * (1 + loads["drift"].imag) * loads["recovery"] + loads["surge"].imag
    q *= np.abs(load_v) ** 2
    drawn = load_v * loads["i"].conj()
    drawn = np.where((q > 0) & circuit.dq, drawn, drawn.real + 1j * q)
    capacitors = {c.name: -1j * c.q_kvar * abs(voltage[c.bus]) ** 2 for c in spec.capacitors}

    links = branches[: len(spec.branches)]
    sent = links["gain"] * v[links["a"]] * links["i"].conj()
    sent -= 1j * links["charging"] * links["closed"] * np.abs(v[links["a"]]) ** 2
    passive = branches[: -1 - len(spec.diesels)]
    losses = (
        passive["z"].real @ np.abs(passive["i"]) ** 2
        + ders["coupling"].real @ np.abs(ders["i"]) ** 2
        + circuit.buses["conductance"] @ np.abs(v[:-1]) ** 2
    )
    sources = (*spec.ders, *spec.pvs, *spec.diesels, *spec.grids)
    return Flows(
        voltage_pu=voltage,
        supplied_kva={source.name: complex(s * base) for source, s in zip(sources, supplied, strict=False)},
        drawn_kva={load.name: complex(s * base) for load, s in zip(spec.loads, drawn, strict=True)} | capacitors,
        sent_kva={branch.name: complex(s * base) for branch, s in zip(spec.branches, sent, strict=True)},
        losses_kw=float(losses * base),
    )
