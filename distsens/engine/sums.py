"""Adds up the results of tasks as they come, to the same last digit whoever adds them and in whatever order.

A sum's terms are the leaves of a fixed binary tree. Whoever holds both children of a node replaces them by their sum,
so a worker sends back few arrays, and the driver keeps few.
"""

from dataclasses import dataclass, field
from typing import Any


@dataclass
class Sums:
    nodes: dict[tuple[int, int, int], Any] = field(default_factory=dict)  # by the sum, the height, and the place there

    def add(self, number: int, height: int, place: int, value: Any) -> None:
        while (sibling := (number, height, place ^ 1)) in self.nodes:
            value = value + self.nodes.pop(sibling)
            height += 1
            place //= 2
        self.nodes[number, height, place] = value

    def merge(self, other: "Sums") -> None:
        for node, value in other.nodes.items():
            self.add(*node, value)

    def totals(self) -> list[Any]:
        """Each sum, in the order of their numbers."""
        totals: dict[int, Any] = {}
        for node in sorted(self.nodes):
            totals[node[0]] = totals[node[0]] + self.nodes[node] if node[0] in totals else self.nodes[node]
        return list(totals.values())
