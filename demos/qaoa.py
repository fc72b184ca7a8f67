"""QAOA for ordinary MaxCut and for quantum MaxCut, whose terms do not commute.

Most terms cannot feel most gates, so many gates are shifted in one circuit. The cost of a gradient
is the sum of its components' variances, times its shots.
"""

import argparse

import networkx as nx
import numpy as np
import pennylane as qml

import pl_shadowgrouping as sg

SHOTS = 30


def solve(name, cost, phase, wires, steps):
    """Train two layers that alternate `phase` with a mixer; return the fall in energy."""
    device = qml.device("lightning.qubit", wires=wires, seed=1)

    @qml.qnode(device)
    def exact(params):
        for wire in wires:
            qml.Hadamard(wire)
        for gamma, beta in params:
            qml.ApproxTimeEvolution(phase, gamma, 1)
            for wire in wires:
                qml.RX(2 * beta, wire)
        return qml.expval(cost)

    plain = qml.set_shots(exact, SHOTS)
    energy = sg.shadow_grouping(plain)
    optimizer, params = qml.AdamOptimizer(0.05), qml.numpy.array([[0.3, -0.4], [0.5, -0.2]])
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
    return [solve(name, cost, classical, wires, given.steps) for name, cost in problems.items()]


if __name__ == "__main__":
    main()
