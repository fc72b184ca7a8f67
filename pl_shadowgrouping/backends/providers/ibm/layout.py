"""Where a circuit sits on the chip: the transpiler's choice, or the qubits of a calibration."""

import itertools
import math
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from functools import cached_property
from typing import Any

import rustworkx
from qiskit import QuantumCircuit, transpile
from qiskit.providers import BackendV2
from qiskit.transpiler import CouplingMap, PassManager
from qiskit.transpiler.passes import SabreSwap

from .native_gates import with_rzz_in_range

_ROOM = 4  # the wires beyond either end of the calibrated ones, for which a chain leaves room
_EMBEDDINGS = 200  # that are compared
_SEARCH_STEPS = 10**6


class Chip:
    """A backend, with the user's options for its transpiler."""

    def __init__(self, backend: BackendV2, options: dict[str, Any], width: int) -> None:
        self.backend, self.width = backend, width
        self.options = {name: value for name, value in options.items() if value is not None}
        self.is_pinned = "initial_layout" in self.options

    @cached_property
    def coupling(self) -> CouplingMap | None:
        """The pairs that share a gate, in both directions. None if all do."""
        given = self.options.get("coupling_map") or self.backend.coupling_map
        if given is None:
            return None
        edges = given.get_edges() if isinstance(given, CouplingMap) else given
        return CouplingMap(sorted({(a, b) for pair in edges for a, b in (pair, pair[::-1])}))

    def transpiled(
        self, circuit: QuantumCircuit, trial: int = 0, **changes: object
    ) -> QuantumCircuit:
        seed = {"seed_transpiler": self.options.get("seed_transpiler", 0) + trial}
        physical = transpile(circuit, backend=self.backend, **(self.options | seed | changes))
        return with_rzz_in_range(physical, self.backend)

    def good_qubits(self, measured: list[int]) -> tuple[int, ...]:
        """Return where the transpiler would put these qubits, in a chain with their neighbours."""
        span = range(max(min(measured) - _ROOM, 0), min(max(measured) + _ROOM + 1, self.width))
        order = measured if len(measured) == len(span) else list(span)
        chain = QuantumCircuit(self.width, len(order))
        for pair in itertools.pairwise(order):
            chain.cx(*pair)
        chain.barrier(order)
        chain.measure(order, range(len(order)))
        layout = self.transpiled(chain).layout
        places = layout.initial_index_layout() if layout else range(self.width)
        qubits = [int(places[qubit]) for qubit in order]
        # The transpiler picks either direction of a chain at random, whatever its seed.
        if layout is not None and not self.is_pinned:
            qubits = min(qubits, qubits[::-1])
        return tuple(qubits[order.index(qubit)] for qubit in measured)

    def between(self, qubits: Sequence[int]) -> list[int]:
        """Return the other qubits onto which routing is likely to move those of a given layout."""
        if not self.is_pinned or self.coupling is None:
            return []
        placed = self.good_qubits(list(range(self.width)))
        if len(placed) < 2 or self.coupling.reduce(list(placed), False).is_connected():
            return [] if len(placed) == len(qubits) else sorted(set(placed) - set(qubits))
        graph, passed = self.coupling.graph, set(placed)
        for pair in itertools.combinations(placed, 2):
            passed.update(*rustworkx.digraph_all_shortest_paths(graph, *pair))
        return sorted(passed - set(qubits))

    def moved(self, physical: QuantumCircuit, allowed: Sequence[int]) -> QuantumCircuit | None:
        """Return the same gates on qubits of which only allowed ones are read, if they fit."""
        compact, read = _compact(physical), len(read_qubits(physical))
        if self.coupling is None or not pairs_of(compact):
            spare = (qubit for qubit in itertools.count() if qubit not in allowed[:read])
            places = [*allowed[:read], *itertools.islice(spare, compact.num_qubits - read)]
            return self.transpiled(compact, initial_layout=places)
        layouts = self._layouts(compact, allowed, range(self.coupling.size()))
        return self._placed(compact, layouts[0]) if layouts else None

    def settled(
        self, physical: QuantumCircuit, logical: QuantumCircuit | None = None
    ) -> QuantumCircuit:
        """Choose among a layout's mirror images, which the transpiler does by rounding errors.

        A circuit that took no routing is translated anew from its `logical` form, since the
        directions of the first layout's gates leave their traces.
        """
        pairs, read = pairs_of(physical), read_qubits(physical)
        if self.is_pinned or self.coupling is None or not pairs or "layout_method" in self.options:
            return physical
        compact = _compact(physical)
        if logical is not None and _shape(plain := _compact(logical)) == _shape(compact):
            compact = plain
        layouts = self._layouts(compact, read, {*read, *itertools.chain(*pairs)})
        return self._placed(compact, layouts[0]) if layouts[1:] else physical

    def _layouts(
        self, compact: QuantumCircuit, readable: Collection[int], usable: Collection[int]
    ) -> list[list[int]]:
        """Return layouts that need no routing, those with the fewest errors first."""
        assert self.coupling is not None
        pairs, read = Counter(pairs_of(compact)), range(compact.num_clbits)
        busy = sorted({*read, *itertools.chain(*pairs)})
        chip = _graph(sorted(usable), self.coupling.get_edges())
        shape = _graph(busy, pairs)
        found = rustworkx.vf2_mapping(
            chip,
            shape,
            node_matcher=lambda place, qubit: place in readable or qubit not in read,
            subgraph=True,
            induced=False,
            id_order=False,
            call_limit=_SEARCH_STEPS,
        )
        scored = []
        for mapping in itertools.islice(found, _EMBEDDINGS):
            at = {shape[qubit]: chip[place] for place, qubit in mapping.items()}
            errors = [n * self._errors.get((at[a], at[b]), 0) for (a, b), n in pairs.items()]
            errors += [self._errors.get((at[qubit],), 0) for qubit in read]
            spare = (place for place in itertools.count() if place not in at.values())
            layout = [at[q] if q in at else next(spare) for q in range(compact.num_qubits)]
            scored.append((math.fsum(errors), layout))
        return [layout for _, layout in sorted(scored)]

    def rerouted(
        self, logical: QuantumCircuit, allowed: Sequence[int], trials: int
    ) -> Iterator[QuantumCircuit]:
        """Yield circuits that are routed to end on allowed qubits."""
        assert self.coupling is not None
        compact, read = _compact(logical), len(read_qubits(logical))
        plain = transpile(compact, basis_gates=["u", "cx"], optimization_level=0)
        region = self.coupling.reduce(list(allowed), check_if_connected=False)
        if compact.num_qubits <= len(allowed) and region.is_connected():
            for trial in range(trials):
                routed = transpile(
                    plain, coupling_map=region, basis_gates=["u", "cx"], seed_transpiler=trial
                )
                yield self._placed(routed, allowed)
        # All qubits start in 0, so any start will do: we route backwards from the wanted end.
        for trial, ends in enumerate([allowed[:read], allowed[:read][::-1]]):
            distances = self.coupling.distance_matrix[list(ends)].sum(axis=0)
            spare = [q for q in distances.argsort(kind="stable").tolist() if q not in ends]
            places = [*ends, *spare][: compact.num_qubits]
            wide = QuantumCircuit(self.coupling.size(), read).compose(plain, places)
            router = SabreSwap(self.coupling, "decay", seed=trial, trials=8)
            routed = PassManager(router).run(wide.reverse_ops()).reverse_ops()
            yield self._placed(routed, range(routed.num_qubits))

    def _placed(self, routed: QuantumCircuit, layout: Iterable[int]) -> QuantumCircuit:
        """Translate a circuit that needs no routing, which would take its SWAPs for renamings."""
        return self.transpiled(routed, initial_layout=list(layout), routing_method="none")

    @cached_property
    def _errors(self) -> dict[tuple[int, ...], float]:
        """The error of each pair's gate, and of each qubit's measurement."""
        target = self.backend.target
        return {
            either: properties.error
            for name in sorted(target.operation_names)
            for qubits, properties in target[name].items()
            if qubits
            and (len(qubits) == 2 or name == "measure")
            and properties
            and properties.error
            for either in (qubits, qubits[::-1])
        }


def _graph(qubits: Sequence[int], pairs: Iterable[tuple[int, int]]) -> rustworkx.PyGraph:
    graph = rustworkx.PyGraph(multigraph=False)
    node = dict(zip(qubits, graph.add_nodes_from(qubits), strict=True))
    graph.add_edges_from_no_data(
        [(node[a], node[b]) for a, b in sorted(pairs) if {a, b} <= node.keys()]
    )
    return graph


def read_qubits(circuit: QuantumCircuit) -> list[int]:
    """Return the qubit behind each bit."""
    read = {
        circuit.find_bit(step.clbits[0]).index: circuit.find_bit(step.qubits[0]).index
        for step in circuit.data
        if step.name == "measure"
    }
    return [read[bit] for bit in range(len(read))]


def pairs_of(circuit: QuantumCircuit) -> list[tuple[int, int]]:
    """Return the qubits of each two-qubit gate. A wider gate counts as a chain."""
    return [
        pair
        for step in circuit.data
        if len(step.qubits) > 1 and step.name != "barrier"
        for pair in itertools.pairwise(circuit.find_bit(qubit).index for qubit in step.qubits)
    ]


def _shape(circuit: QuantumCircuit) -> set[frozenset[int]]:
    """Return the sets of qubits that a gate joins."""
    joining = (s.qubits for s in circuit.data if len(s.qubits) > 1 and s.name != "barrier")
    return {frozenset(circuit.find_bit(qubit).index for qubit in own) for own in joining}


def _compact(circuit: QuantumCircuit) -> QuantumCircuit:
    """Drop the idle qubits, and put those that are read first, in the order of their bits."""
    steps = [step for step in circuit.data if step.name != "delay"]
    read = [circuit.qubits[qubit] for qubit in read_qubits(circuit)]
    used = (qubit for step in steps if step.name != "barrier" for qubit in step.qubits)
    place = {qubit: k for k, qubit in enumerate(dict.fromkeys([*read, *used]))}
    compact = QuantumCircuit(len(place), len(read), name=circuit.name)
    for step in steps:
        qubits = [place[qubit] for qubit in step.qubits if qubit in place]
        if step.name != "barrier":
            compact.append(step.operation, qubits, [circuit.find_bit(c).index for c in step.clbits])
        elif qubits:
            compact.barrier(qubits)
    return compact
