"""Generated training problems. Half of each family is for tuning, and half stays unseen."""

from functools import cache, partial
from itertools import combinations
from typing import NamedTuple

import networkx as nx
import numpy as np
import pennylane as qml

from ..landscapes import Landscape, Turn

# The seed of each half. Once its results have led to a change, the unseen half gets a new one.
HALVES = {"tuning": 0, "unseen": 6}
PER_HALF = 3  # problems of each family
CHEMICAL_ACCURACY = 1.6e-3
# Tolerances, as shares of half the width of the spectrum. Few angles are trained more finely.
_COARSE, _FINE, _FINEST = 0.01, 0.004, 0.002
_ANGSTROM = 1.8897  # bohr


class Name(NamedTuple):
    family: str
    half: str
    number: int


def _start(kind, size):
    """Return a function from a random generator to the first parameters."""
    if kind == "zero":
        return lambda rng: np.zeros(size)
    if kind == "small":
        return lambda rng: rng.normal(0, 0.1, size)
    return lambda rng: rng.uniform(0, 2 * np.pi, size)


def _finished(hamiltonian, qubits, opening, steps, start, share=None):
    size = 1 + max(step.index for step in steps if isinstance(step, Turn))
    tolerance = CHEMICAL_ACCURACY
    if share:
        levels = np.linalg.eigvalsh(hamiltonian.pauli_rep.to_mat(range(qubits)))
        tolerance = float(f"{share * np.ptp(levels) / 2:.1g}")
    first = _start(start, size) if isinstance(start, str) else start
    return Landscape(hamiltonian, qubits, opening, steps, first, tolerance)


def _chain(qubits):
    return [(wire, wire + 1) for wire in range(qubits - 1)]


def _spins(rng, qubits):
    """An Ising or an XXZ chain, with a random field or anisotropy."""
    strength = rng.uniform(0.5, 1.5)
    if rng.random() < 0.5:
        terms = [-1.0 * qml.Z(a) @ qml.Z(b) for a, b in _chain(qubits)]
        return qml.sum(*terms, *(-strength * qml.X(wire) for wire in range(qubits)))
    weights = {qml.X: 1.0, qml.Y: 1.0, qml.Z: strength}
    return qml.sum(*(w * P(a) @ P(b) for a, b in _chain(qubits) for P, w in weights.items()))


def _random_sum(rng, qubits):
    words = [
        qml.prod(*((qml.X, qml.Y, qml.Z)[rng.integers(3)](int(wire)) for wire in wires))
        for wires in (rng.choice(qubits, rng.integers(1, 4), False) for _ in range(3 * qubits))
    ]
    return qml.dot(rng.normal(size=len(words)), words).simplify()


def _hydrogens(atoms, angstroms):
    """A chain, in the orbitals of its ion if the atom has an open shell."""
    places = np.array([[0, 0, k * angstroms * _ANGSTROM] for k in range(atoms)])
    built = qml.qchem.Molecule(["H"] * atoms, places, charge=atoms % 2)
    return qml.qchem.molecular_hamiltonian(built)[0]


def _numbered(gates):
    """Give each rotation its own angle. A rotation is a class and its wires."""
    steps, count = [], 0
    for gate in gates:
        if isinstance(gate, tuple):
            gate, count = Turn(*gate, count), count + 1
        steps.append(gate)
    return steps


def _template(template, layers, qubits):
    """Decompose one of PennyLane's templates into rotations and fixed gates."""
    shape = template.shape(layers, qubits)
    weights = map(np.zeros, shape if isinstance(shape, list) else [shape])
    gates = []
    for gate in template(*weights, wires=range(qubits)).decomposition():
        for part in gate.decomposition() if gate.name == "Rot" else [gate]:
            gates.append((type(part), tuple(part.wires)) if part.num_params else part)
    return _numbered(gates)


def _layers(rotations, entangler, layers, qubits):
    gates = []
    for layer in range(layers):
        gates += [entangler(pair) for pair in _chain(qubits) if layer]
        gates += [(rotation, (wire,)) for wire in range(qubits) for rotation in rotations]
    return _numbered(gates)


def _templates(rng, number, start):
    template = (qml.StronglyEntanglingLayers, qml.BasicEntanglerLayers, qml.SimplifiedTwoDesign)
    qubits = int(rng.integers(3, 5)) + (number > 0)
    steps = _template(template[number], int(rng.integers(2, 4)), qubits)
    return _finished(_spins(rng, qubits), qubits, [], steps, start, _COARSE)


def _written_layers(rng, number, start):
    rotations = ([qml.RY], [qml.RY], [qml.RY, qml.RZ])[number]
    entangler = (qml.CNOT, qml.CZ, (qml.CNOT, qml.CZ)[rng.integers(2)])[number]
    qubits = int(rng.integers(4, 7)) - (number == 2)
    steps = _layers(rotations, entangler, 3, qubits)
    return _finished(_spins(rng, qubits), qubits, [], steps, start, _COARSE)


def _layers_on_sums(rng, number, start):
    """Layers on H2, and on random sums of Pauli words."""
    if number == 0:
        steps = _layers([qml.RY], qml.CNOT, int(rng.integers(2, 5)), 4)
        return _finished(_hydrogens(2, rng.uniform(0.6, 1.2)), 4, [], steps, start)
    qubits = int(rng.integers(3, 5))
    steps = _template(qml.StronglyEntanglingLayers, 2, qubits)
    if number == 2:
        steps = _layers([qml.RX, qml.RY], qml.CZ, 3, qubits)
    return _finished(_random_sum(rng, qubits), qubits, [], steps, start, _COARSE)


def _alternating(blocks, layers):
    """Each block holds gates with their wires and factors, which share an angle in each layer."""
    return [
        Turn(gate, wires, layer * len(blocks) + place, factor)
        for layer in range(layers)
        for place, block in enumerate(blocks)
        for gate, wires, factor in block
    ]


def _qaoa(weights, qubits, layers, start, opening=None, mixer=None, share=_FINE):
    """`weights` maps the wires of each Z word to its coefficient."""
    hamiltonian = qml.sum(*(w * qml.prod(*map(qml.Z, wires)) for wires, w in weights.items()))
    gates = {1: qml.RZ, 2: qml.IsingZZ}
    cost = [(gates[len(wires)], wires, 2 * weight) for wires, weight in weights.items()]
    mixer = mixer or [(qml.RX, (wire,), 2.0) for wire in range(qubits)]
    opening = opening or [qml.Hadamard(wire) for wire in range(qubits)]
    return _finished(
        hamiltonian, qubits, opening, _alternating([cost, mixer], layers), start, share
    )


def _graph(rng, nodes):
    edges = int(1.5 * nodes)
    return nx.gnm_random_graph(nodes, edges, seed=int(rng.integers(10**6)))


def _weighted_qaoa(rng, number, start):
    nodes = int(rng.integers(6, 9))
    spread = rng.choice([0.0, 0.5, 1.0])
    weights = {edge: 0.5 * rng.lognormal(0, spread) for edge in _graph(rng, nodes).edges}
    return _qaoa(weights, nodes, number + 1, start)


def _independent_set(graph):
    weights = dict.fromkeys(graph.edges, 0.75)
    return weights | {(node,): 1.01 - 0.75 * graph.degree(node) for node in graph}


def _constrained_qaoa(rng, number, start):
    """Independent sets by a penalty, and a choice of half the nodes by a mixer that keeps it."""
    nodes = int(rng.integers(5, 8))
    graph = _graph(rng, nodes)
    if number < 2:
        return _qaoa(_independent_set(graph), nodes, number + 2, start)
    weights = {pair: 0.5 * rng.normal() for pair in combinations(range(nodes), 2)}
    opening = [qml.X(wire) for wire in range(0, nodes, 2)]
    ring = [(qml.IsingXY, (wire, (wire + 1) % nodes), 2.0) for wire in range(nodes)]
    return _qaoa(weights, nodes, 3, start, opening, ring)


def _ising_layers(qubits, strength, layers, start, share):
    bonds, sites = _chain(qubits), [(wire,) for wire in range(qubits)]
    terms = [-1.0 * qml.Z(a) @ qml.Z(b) for a, b in bonds]
    terms += [-strength * qml.X(wire) for wire in range(qubits)]
    opening = [qml.Hadamard(wire) for wire in range(qubits)]
    blocks = [[(qml.IsingZZ, bond, 1.0) for bond in bonds], [(qml.RX, s, 1.0) for s in sites]]
    return _finished(qml.sum(*terms), qubits, opening, _alternating(blocks, layers), start, share)


def _shared_angles(rng, number, start):
    """The Hamiltonian's own terms, with one angle for each kind."""
    qubits, strength = int(rng.choice([4, 6])), rng.uniform(0.5, 1.5)
    if number < 2:
        return _ising_layers(qubits, strength, number + 2, start, _FINE)
    bonds = _chain(qubits)
    weights = {qml.X: 1.0, qml.Y: 1.0, qml.Z: strength}
    terms = [w * P(a) @ P(b) for a, b in bonds for P, w in weights.items()]
    opening = [qml.X(wire) for wire in range(qubits)]
    opening += [gate for a, b in bonds[::2] for gate in (qml.Hadamard(a), qml.CNOT([a, b]))]
    blocks = [
        [(gate, bond, 1.0) for bond in bonds[first::2] for gate in gates]
        for first in (1, 0)
        for gates in ([qml.IsingZZ], [qml.IsingXX, qml.IsingYY])
    ]
    return _finished(qml.sum(*terms), qubits, opening, _alternating(blocks, 2), start, _FINE)


def _excitations(rng, number, start):
    """Stretched H4, H3 with its open shell, and a Hubbard chain."""
    electrons, qubits, share = ((4, 8, None), (3, 6, None), (int(rng.integers(2, 4)), 6, 0.001))[
        number
    ]
    if number == 2:
        hamiltonian = qml.spin.fermi_hubbard("chain", [3], hopping=1, coulomb=rng.uniform(2, 8))
    else:
        hamiltonian = _hydrogens(electrons, rng.uniform(1.3, 1.8 + number))
    singles, doubles = qml.qchem.excitations(electrons, qubits)
    gates = [(qml.DoubleExcitation, tuple(wires)) for wires in doubles]
    gates += [(qml.SingleExcitation, tuple(wires)) for wires in singles]
    opening = [qml.BasisState(qml.qchem.hf_state(electrons, qubits), range(qubits))]
    start = "zero" if start == "uniform" else start  # nobody starts excitations at random
    return _finished(hamiltonian, qubits, opening, _numbered(gates), start, share)


def _redundant(rng, number, start):
    """Far more angles than the state has, angles that repeat, and angles with no effect."""
    if number == 0:
        steps = _template(qml.StronglyEntanglingLayers, int(rng.integers(2, 5)), 2)
        return _finished(_spins(rng, 2), 2, [], steps, start, _COARSE)
    if number == 1:
        steps = _layers([qml.RY, qml.RY], qml.CNOT, 2, 3)
        return _finished(_spins(rng, 3), 3, [], steps, start, _COARSE)
    gates = [(rotation, (wire,)) for wire in range(2) for rotation in (qml.RZ, qml.RY)]
    steps = _numbered([*gates, qml.CNOT([0, 1]), (qml.RZ, (0,))])
    words = [qml.Z(0), qml.X(1), qml.Z(0) @ qml.Z(1)]
    return _finished(qml.dot(rng.normal(size=3), words), 2, [], steps, start, _FINE)


def _fine_layers(rng, number, start):
    """Many angles at chemical accuracy, or at as fine a tolerance for spins."""
    if number == 2:
        steps = _layers([qml.RY, qml.RZ], qml.CNOT, 3, 3)
        return _finished(_spins(rng, 3), 3, [], steps, start, _FINEST)
    steps = _template(qml.StronglyEntanglingLayers, int(rng.integers(2, 5)), 4)
    if number == 1:
        steps = _layers([qml.RY, qml.RZ], qml.CNOT, int(rng.integers(3, 5)), 4)
    return _finished(_hydrogens(2, rng.uniform(0.6, 1.2)), 4, [], steps, start)


def _valleys(rng, number, start):
    """Shared angles whose curvatures differ widely: deep layers, a heavy edge, and a penalty."""
    nodes = int(rng.integers(4, 6))
    if number == 0:
        return _ising_layers(nodes, rng.uniform(0.7, 1.3), int(rng.integers(3, 5)), start, _FINEST)
    graph = _graph(rng, nodes + 1)
    if number == 1:
        weights = dict.fromkeys(graph.edges, 1.0) | {min(graph.edges): rng.uniform(5, 40)}
        return _qaoa(weights, nodes + 1, 2, start, share=_FINEST / 2)
    return _qaoa(_independent_set(graph), nodes + 1, 2, start, share=_FINEST / 2)


FAMILIES = {
    "templates on spins": _templates,
    "written layers on spins": _written_layers,
    "layers on H2 and random sums": _layers_on_sums,
    "weighted QAOA": _weighted_qaoa,
    "constrained QAOA": _constrained_qaoa,
    "shared angles": _shared_angles,
    "excitations": _excitations,
    "redundant and idle angles": _redundant,
    "layers at a fine tolerance": _fine_layers,
    "shared angles in narrow valleys": _valleys,
}
LAYERED = tuple(family for family in FAMILIES if "layers" in family or "templates" in family)


def names(half):
    return [Name(family, half, number) for family in FAMILIES for number in range(PER_HALF)]


@cache
def problem(name):
    """Each family has each kind of start once in each half, on different circuits."""
    family, half = list(FAMILIES).index(name.family), HALVES[name.half]
    start = ("zero", "small", "uniform")[(name.number + family + half) % 3]
    build = partial(FAMILIES[name.family], np.random.default_rng([family, half, name.number]))
    with qml.QueuingManager.stop_recording():
        return build(name.number, start)


def first_point(name, seed):
    return problem(name).start(np.random.default_rng([seed, name.number]))
