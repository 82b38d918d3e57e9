"""The one-line diagram as SVG: busbars in rows by their depth, with what they feed hanging below."""

from collections.abc import Iterator

from markupsafe import Markup

from hil.plant.elements import Branch, Element
from hil.plant.flows import Flows
from hil.plant.spec import PlantSpec
from hil.plant.view.text import kind, size
from hil.plant.view.tree import Node, forest

SLOT, ROW, MARGIN = 92, 132, 48
_MAX_LABEL = 14
_WINDING = "a9 9 0 0 0 0 18a9 9 0 0 0 0-18"
# Each is drawn below the origin, where it leaves its bus.
_SYMBOLS = {
    "line": f"M0 0V{ROW}",
    "transformer": f"M0 0v80{_WINDING}m0 11{_WINDING}m0 18V{ROW}",
    "breaker": f"M0 0v92m-6 0h12v12h-12zm6 12V{ROW}",
    "inverter": "M0 0v16M-12 16h24v24h-24zM-12 40l24-24M-9 21h7m-7 3h7M1 35q2-4 4 0t4 0",
    "diesel": "M0 0v16a12 12 0 0 0 0 24a12 12 0 0 0 0-24M-7 28q3.5-8 7 0t7 0",
    "PV": "M0 0v16M-10 16h20v24h-20zM-10 16l10 11l10-11",
    "grid": "M0 0v16M-12 16h24v24h-24zM-12 16l24 24m0-24l-24 24M0 16l12 12l-12 12l-12-12z",
    "load": "M0 0v26M-7 26h14l-7 14z",
    "capacitor": "M0 0v22m-9 0h18m-18 6h18m-9 0v8m-6 0h12m-9 4h6",
}


def one_line_svg(spec: PlantSpec, flows: Flows | None) -> Markup:
    nodes = forest(spec)
    width: dict[str, int] = {}  # in slots, of a bus with all that is below it
    offset: dict[str, int] = {}  # from its parent's first slot
    for node in reversed(nodes):
        # The largest child goes straight down from the first slot. Then come the bus's own elements, then the others.
        used = 0
        for child in reversed(node.children):
            offset[child.bus.name], used = used, max(used + width[child.bus.name], 1 + len(node.shunts))
        width[node.bus.name] = max(used, 1 + len(node.shunts), 2)
    corner, total_x = {}, MARGIN + SLOT * any(node.loops for node in nodes)
    for node in nodes:
        if not node.fed_by:
            corner[node.bus.name], total_x = (total_x, MARGIN), total_x + SLOT * width[node.bus.name]
        x, y = corner[node.bus.name]
        corner |= {child.bus.name: (x + SLOT * offset[child.bus.name], y + ROW) for child in node.children}
    shapes = [shape for node in nodes for shape in _bus(node, corner, flows)]
    total_y = MARGIN + ROW * (1 + max(node.depth for node in nodes))
    return Markup(
        '<div style="overflow-x:auto"><svg role="img" aria-label="One-line diagram" width="{0}" height="{1}" '
        'viewBox="0 0 {0} {1}" style="max-width:none" fill="none" stroke="currentColor" stroke-width="1.3" '
        'font-size="11">{2}</svg></div>'
    ).format(total_x, total_y, Markup().join(shapes))


def _bus(node: Node, corner: dict[str, tuple[int, int]], flows: Flows | None) -> Iterator[Markup]:
    x, y = corner[node.bus.name]
    end = max([x + SLOT * len(node.shunts), x + 30, *(corner[child.bus.name][0] for child in node.children)])
    yield Markup('<path d="M{} {}H{}" stroke-width="4"/>').format(x - 24, y, end + 14)
    reading = f"{abs(flows.voltage_pu[node.bus.name]):.3f} pu" if flows else f"{node.bus.voltage_v:g} V"
    yield _text(x + 6, y - 8, node.bus.name, f"  {reading}", weight="bold")
    for slot, shunt in enumerate(node.shunts, 1):
        at = x + SLOT * slot
        yield _symbol(at, y, shunt)
        yield _text(at, y + 54, shunt.name, anchor="middle") + _text(at, y + 67, size(shunt), anchor="middle")
    for child in node.children:
        if branch := child.fed_by:
            at = corner[child.bus.name][0]
            yield _symbol(at, y, branch) + _text(at + (5 if kind(branch) == "line" else 13), y + 103, branch.name)
    for loop in node.loops:
        yield _loop(loop, (x, y), corner[loop.to_bus])


def _loop(branch: Branch, start: tuple[int, int], end: tuple[int, int]) -> Markup:
    """A dashed line between the left ends of two busbars, which passes below whatever hangs from them."""
    (x1, y1), (x2, y2) = (start[0] - 36, start[1]), (end[0] - 36, end[1])
    across = (y1 + y2) // 2 if x1 == x2 else max(y1, y2) + 76
    path = f"M{x1 + 12} {y1}H{x1}V{across}H{x2}V{y2}h12"
    label = _text(min(x1, x2) - 4, across, branch.name, "" if branch.closed else ", open", anchor="end")
    return Markup('<path d="{}" stroke-dasharray="4 3"/>').format(path) + label


def _symbol(x: int, y: int, element: Element) -> Markup:
    return Markup('<path transform="translate({} {})" d="{}"/>').format(x, y, _SYMBOLS[kind(element)])


def _text(x: int, y: int, name: str, more: str = "", anchor: str = "start", weight: str = "normal") -> Markup:
    shown = name if len(name) <= _MAX_LABEL else name[: _MAX_LABEL - 1] + "…"
    return Markup(
        '<text x="{}" y="{}" text-anchor="{}" font-weight="{}" fill="currentColor" stroke="none">'
        "<title>{}</title>{}{}</text>"
    ).format(x, y, anchor, weight, name, shown, more)
