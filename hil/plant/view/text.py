"""The one-line diagram for a terminal."""

from collections.abc import Iterator

from hil.plant.elements import Branch, Diesel, Element, Grid, Load, Shunt
from hil.plant.spec import PlantSpec
from hil.plant.view.tree import Node, forest

TO_ASCII = str.maketrans("■│├└┐─┄", "#|+`.-~")

_EQUIPMENT = {
    "regfm_a1": "REGFM_A1",
    "regfm_b1": "REGFM_B1",
    "battery": "battery",
    "governor": "DEGOV",
    "frequency_watt": "frequency-watt",
    "volt_var": "volt-var",
    "ride_through": "ride-through",
    "motor": "motor",
    "shedding": "under-frequency shedding",
    "base_load": "base load",
    "constant_var": "constant var",
}


def one_line(spec: PlantSpec) -> str:
    """The longest run of each feeder stays in one column, and its laterals step to the right."""
    return "\n\n".join("\n".join(_feeder(node, "")) for node in forest(spec) if not node.fed_by)


def kind(element: Element) -> str:
    name = type(element).__name__.lower()
    return "PV" if name == "pv" else name


def _feeder(node: Node, indent: str) -> Iterator[str]:
    while True:
        yield f"{indent}■ {node.bus.name}  {node.bus.voltage_v:g} V"
        hanging = [_shunt(shunt) for shunt in node.shunts]
        hanging += [f"{_branch(loop)} ┄ to {loop.to_bus}" for loop in node.loops]
        for k, text in enumerate(hanging, 1):
            yield f"{indent}{'└' if k == len(hanging) and not node.children else '├'}─ {text}"
        if not node.children:
            return
        *laterals, node = node.children
        for lateral in laterals:
            yield f"{indent}├───┐ {_branch(lateral.fed_by)}"
            yield from _feeder(lateral, f"{indent}│   ")
        yield f"{indent}│ {_branch(node.fed_by)}"


def _branch(branch: Branch | None) -> str:
    return f"{kind(branch)} {branch.name}{'' if branch.closed else ', open'}" if branch else ""


def _shunt(shunt: Shunt) -> str:
    fitted = "".join(f", {words}" for key, words in _EQUIPMENT.items() if getattr(shunt, key, None))
    fitted += ", isochronous" * (isinstance(shunt, Diesel) and not shunt.droop_pct)
    fitted += ", stopped" * (not getattr(shunt, "running", True))
    return f"{kind(shunt)} {shunt.name}, {size(shunt)}{fitted}"


def size(shunt: Shunt) -> str:
    if isinstance(shunt, Grid):
        return "closed" if shunt.closed else "open"
    if isinstance(shunt, Load):
        return "from a profile" if shunt.profile else f"{shunt.p_kw:g} kW"
    values = shunt.model_dump()
    return f"{values['rating_kva']:g} kVA" if "rating_kva" in values else f"{values['q_kvar']:g} kvar"
