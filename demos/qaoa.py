"""QAOA for ordinary MaxCut and for quantum MaxCut, whose terms do not commute.

Most terms cannot feel most gates, so many gates are shifted in one circuit. The cost of a gradient
is the sum of its components' variances, times its shots. At the end, sg.minimize trains the
same circuit in one call, and gives the best cut that any of its shots found.
"""

import argparse

import networkx as nx
import numpy as np
import pennylane as qml

import pl_shadowgrouping as sg

SHOTS = 30
START = [[0.3, -0.4], [0.5, -0.2]]


def ansatz(cost, phase, wires):
    """Return layers that alternate `phase` with a mixer, on an exact simulator."""

    @qml.qnode(qml.device("lightning.qubit", wires=wires, seed=1))
    def exact(params):
        for wire in wires:
            qml.Hadamard(wire)
        for gamma, beta in params:
            qml.ApproxTimeEvolution(phase, gamma, 1)
            for wire in wires:
                qml.RX(2 * beta, wire)
        return qml.expval(cost)

    return exact


def solve(name, cost, phase, wires, steps):
    """Train two layers with Adam, and return the fall in energy."""
    exact = ansatz(cost, phase, wires)
    plain = qml.set_shots(exact, SHOTS)
    energy = sg.shadow_grouping(plain)
    optimizer, params = qml.AdamOptimizer(0.05), qml.numpy.array(START)
    start = exact(params)
    for _ in range(steps):
        params = optimizer.step(energy, params)

    print(f"{name}: the exact energy fell from {start:.2f} to {exact(params):.2f}")
    print(f"  {sg.estimate(energy)(params)}")
    # Plain PennyLane gives no errors. shifts="separate" shifts as it does, with the best groups.
    theirs, ours = (sg.estimate_gradient(energy, shifts=s)(params) for s in ("separate", "auto"))
    costs = [np.sum(result.std_error**2) * result.shots for result in (theirs, ours)]
    for label, node in (("plain PennyLane", plain), ("shadow_grouping", energy)):
        counted = node.update(device=qml.device("null.qubit", wires=wires))
        with qml.Tracker(counted.device) as tracker:
            qml.grad(counted)(params)
        circuits, shots = tracker.totals["executions"], tracker.totals["shots"]
        print(f"  a step with {label}: {circuits} circuits, {shots:,} shots")
    print(f"  a gradient of equal variance is at least {costs[0] / costs[1]:.1f} times cheaper")
    return start - exact(params)


def in_one_call(cost, wires):
    result = sg.minimize(ansatz(cost, cost, wires), np.array(START), tolerance=0.1)
    side = [wire for wire, bit in zip(wires, result.best_bits, strict=True) if bit]
    print(f"MaxCut with sg.minimize: {result}")
    print(f"  the best cut has {-result.best_value:.0f} edges, with the nodes {side} on one side")


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nodes", type=int, default=12, help="an even number")
    parser.add_argument("--steps", type=int, default=15)
    given = parser.parse_args(arguments)
    graph, wires = nx.random_regular_graph(3, given.nodes, seed=2), range(given.nodes)
    cuts = [qml.Z(a) @ qml.Z(b) for a, b in graph.edges]
    classical = qml.Hamiltonian([0.5] * len(cuts) + [-len(cuts) / 2], [*cuts, qml.I(0)])
    # Quantum MaxCut rewards a singlet on each edge. Its terms do not commute.
    pairs = [pauli(a) @ pauli(b) for a, b in graph.edges for pauli in (qml.X, qml.Y, qml.Z)]
    quantum = qml.Hamiltonian([0.25] * len(pairs) + [-len(graph.edges) / 4], [*pairs, qml.I(0)])
    problems = {"MaxCut": classical, "quantum MaxCut": quantum}
    falls = [solve(name, cost, classical, wires, given.steps) for name, cost in problems.items()]
    in_one_call(classical, wires)
    return falls


if __name__ == "__main__":
    main()
