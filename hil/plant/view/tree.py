"""A plant as spanning trees, which is how both diagrams lay it out."""

from collections import defaultdict
from dataclasses import dataclass, field

from hil.plant.elements import Branch, Bus, Shunt
from hil.plant.spec import PlantSpec


@dataclass(slots=True)
class Node:
    bus: Bus
    shunts: list[Shunt]
    fed_by: Branch | None = None
    depth: int = 0
    size: int = 1  # buses at and below it
    children: list["Node"] = field(default_factory=list)  # the largest last
    loops: list[Branch] = field(default_factory=list)  # branches from it that are in no tree


def forest(spec: PlantSpec) -> list[Node]:
    """Every bus, each after its parent. A root has no `fed_by`, and there is one for each connected part."""
    nodes = {bus.name: Node(bus, []) for bus in spec.buses}
    for shunt in spec.shunts:
        nodes[shunt.bus].shunts.append(shunt)
    joined = defaultdict(list)
    for branch in spec.branches:
        nodes[branch.from_bus].loops.append(branch)
        if branch.closed:
            joined[branch.from_bus].append((branch, branch.to_bus))
            joined[branch.to_bus].append((branch, branch.from_bus))
    order: list[Node] = []
    while nodes:
        part = [nodes.pop(next(iter(nodes)))]
        for node in part:
            for branch, other in joined[node.bus.name]:
                if child := nodes.pop(other, None):
                    child.fed_by, child.depth = branch, node.depth + 1
                    node.children.append(child)
                    part.append(child)
        order += part
    in_tree = {node.fed_by.name for node in order if node.fed_by}
    for node in reversed(order):
        node.children.sort(key=lambda child: child.size)
        node.size += sum(child.size for child in node.children)
        node.loops = [branch for branch in node.loops if branch.name not in in_tree]
    return order
