"""QAOA for MaxCut on a noisy device: train, read the best cut, and correct the energy.

It runs on a simulated IBM device, with that device's noise, from the `plugins` extra.
"""

import argparse
import runpy
from pathlib import Path

import networkx as nx
import numpy as np
import pennylane as qml
from qiskit_ibm_runtime import fake_provider

import pl_shadowgrouping as sg

simulated = runpy.run_path(str(Path(__file__).with_name("hardware.py")))["simulated"]


def qaoa(graph):
    """Return the circuit, whose energy is minus the mean number of edges that are cut."""
    hamiltonian = qml.sum(*((qml.Z(a) @ qml.Z(b) - 1) / 2 for a, b in graph.edges))

    def circuit(gammas, betas):
        for node in graph:
            qml.Hadamard(node)
        for gamma, beta in zip(gammas, betas, strict=True):
            for edge in graph.edges:
                qml.IsingZZ(gamma, edge)
            for node in graph:
                qml.RX(2 * beta, node)
        return qml.expval(hamiltonian)

    return circuit


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nodes", type=int, default=5, choices=range(4, 9))
    parser.add_argument("--depth", type=int, default=1, choices=range(1, 4))
    parser.add_argument("--tolerance", type=float, default=0.02, help="in edges")
    parser.add_argument("--backend", default="FakeOslo", help="from qiskit_ibm_runtime")
    given = parser.parse_args(arguments)
    if not hasattr(fake_provider, given.backend):
        parser.error(f"--backend {given.backend} is not in qiskit_ibm_runtime.fake_provider")
    graph = nx.cycle_graph(given.nodes)
    graph.add_edge(0, 2)
    backend = simulated(getattr(fake_provider, given.backend)(), size=given.nodes + 3)
    device = qml.device("qiskit.remote", wires=given.nodes, backend=backend)
    circuit = qml.QNode(qaoa(graph), device, shots=100_000)
    start = np.linspace(0.3, 0.6, given.depth), np.linspace(-0.3, -0.2, given.depth)

    print(f"One energy: {sg.dry_run(circuit, mitigation='auto')(*start)}")
    calibration = sg.calibrate(circuit, args=start, shots=100_000)
    options = {"calibration": calibration, "mitigation": "auto"}
    result = sg.minimize(circuit, *start, tolerance=given.tolerance, **options)
    print(result.message)
    print(f"The run took {result.circuits} circuits, {result.shots:,} shots, {result.jobs} jobs.")

    side = [node for node, bit in enumerate(result.best_bits) if bit]
    cuts = (nx.cut_size(graph, np.flatnonzero(bits)) for bits in np.ndindex(*[2] * given.nodes))
    print(f"best cut     {nx.cut_size(graph, side)} edges around {side}; the most is {max(cuts)}")
    energy = result.energy
    exact = qml.QNode(qaoa(graph), qml.device("default.qubit"))(*result.params)
    print(f"exact        {exact:.4f} at these angles")
    print(
        f"mitigated    {energy.value:.4f} ± {energy.std_error:.4f} (shots) "
        f"± {energy.systematic_error:.4f} (systematic), by {energy.mitigation}"
    )
    print(f"unmitigated  {energy.unmitigated:.4f}")
    return result, exact


if __name__ == "__main__":
    main()
