"""Chemical accuracy for H2 on a noisy device: ask the cost, calibrate, train, and resume.

It runs on a simulated IBM device, with that device's noise, from the `plugins` extra.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import pennylane as qml
from qiskit.transpiler import Target
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel
from qiskit_ibm_runtime import fake_provider

import pl_shadowgrouping as sg

CHEMICAL_ACCURACY = 1.6e-3


def simulated(chip, size=16):
    """Return a simulator of the qubits around the chip's best gate, each with its own noise.

    The chip itself serves as well, but Aer takes half a minute a job to load 156 qubits' noise.
    """
    whole = chip.target
    pairs = next(whole[name] for name in ("cz", "ecr", "cx") if name in whole)
    best = min(pairs, key=lambda pair: pairs[pair].error)[0]
    qubits = np.argsort(chip.coupling_map.distance_matrix[best], kind="stable")[:size].tolist()
    part = Target(dt=whole.dt, qubit_properties=[whole.qubit_properties[q] for q in qubits])
    for name in (*chip.configuration().basis_gates, "measure"):
        kept = {on: gate for on, gate in whole[name].items() if set(on) <= set(qubits)}
        moved = {tuple(map(qubits.index, on)): gate for on, gate in kept.items()}
        part.add_instruction(whole.operation_from_name(name), moved)
    noise = NoiseModel.from_backend(AerSimulator(target=part))
    return AerSimulator(target=part, noise_model=noise, seed_simulator=1)


def press_control_c(latest):
    raise KeyboardInterrupt


def draw(energy, exact, title, path):
    """Save both errors on one scale, and beside it the mitigated one close up."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 2.7), layout="constrained")
    whole, close = figure.subplots(1, 2, width_ratios=(3, 2), sharey=True)
    before, after = 1e3 * (energy.unmitigated - exact), 1e3 * (energy.value - exact)
    noise, limit = 1e3 * energy.std_error, 1e3 * CHEMICAL_ACCURACY
    names = ['mitigation="auto"', "readout\ncorrected only"]
    sizes = [abs(after), abs(before)]
    bars = whole.barh(names, sizes, height=0.55, color=["#0072B2", "#999999"])
    whole.bar_label(bars, [f"{sizes[0]:.1f} ± {noise:.1f}", f"{sizes[1]:.0f}"], padding=4)
    whole.set(xlabel="distance from the exact ground energy, mHa", xlim=(0, 1.12 * max(sizes)))
    close.axvspan(-limit, limit, color="#009E73", alpha=0.15, linewidth=0)
    close.axvline(0, color="black", linewidth=0.8)
    close.errorbar(after, 0, xerr=noise, fmt="o", color="#0072B2", capsize=4)
    close.text(-0.96 * limit, 1, "chemical\naccuracy", color="#00704F", va="center")
    reach = 1.3 * max(limit, abs(after) + noise)
    close.set(xlabel="close up, signed, ± standard error", xlim=(-reach, reach))
    close.tick_params(left=False)
    whole.spines[["top", "right"]].set_visible(False)
    close.spines[["top", "right", "left"]].set_visible(False)
    figure.suptitle(title)
    figure.savefig(path, dpi=110)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--shots", type=int, default=50_000, help="of the calibration and the quote"
    )
    # Two standard errors then span chemical accuracy.
    parser.add_argument("--tolerance", type=float, default=CHEMICAL_ACCURACY / 2, help="in hartree")
    parser.add_argument("--backend", default="FakeMarrakesh", help="from qiskit_ibm_runtime")
    parser.add_argument("--plot", type=Path, help="save a picture of the result in this file")
    given = parser.parse_args(arguments)
    if not hasattr(fake_provider, given.backend):
        parser.error(f"--backend {given.backend} is not in qiskit_ibm_runtime.fake_provider")
    backend = simulated(getattr(fake_provider, given.backend)())
    device = qml.device("qiskit.remote", wires=4, backend=backend)
    molecule = qml.qchem.Molecule(["H", "H"], np.array([[0, 0, 0], [0, 0, 1.4]]))
    hamiltonian, _ = qml.qchem.molecular_hamiltonian(molecule)

    @qml.qnode(device, shots=given.shots)
    def circuit(angle):
        qml.BasisState(np.array([1, 1, 0, 0]), range(4))
        qml.DoubleExcitation(angle, range(4))
        return qml.expval(hamiltonian)

    print(f"One energy: {sg.dry_run(circuit, mitigation='auto', symmetry='auto')(0.1)}")
    calibration = sg.calibrate(circuit, args=(0.1,), shots=given.shots)
    print(calibration)

    with tempfile.TemporaryDirectory() as folder, qml.Tracker(device) as tracker:
        options = {
            "tolerance": given.tolerance,
            "calibration": calibration,
            "mitigation": "auto",
            "checkpoint": Path(folder) / "run.ckpt",
        }
        try:
            sg.minimize(circuit, 0.0, callback=press_control_c, **options)
        except KeyboardInterrupt:
            print(f"Interrupted after {tracker.totals['executions']} circuits.")
        result = sg.minimize(circuit, 0.0, **options)
    print(f"Resumed, and {tracker.totals['executions']} circuits ran in all. {result.message}")
    print(f"The run took {result.circuits} circuits, {result.shots:,} shots, {result.jobs} jobs.")

    energy, exact = result.energy, np.linalg.eigvalsh(qml.matrix(hamiltonian))[0]
    print(f"exact        {exact:.5f} Ha")
    print(f"mitigated    {energy.value:.5f} ± {energy.std_error:.5f}, at F = {energy.fidelity:.3f}")
    print(f"unmitigated  {energy.unmitigated:.5f}")
    if given.plot:
        title = f"H2 on four qubits, trained on a simulated IBM backend ({given.backend})"
        draw(energy, exact, title, given.plot)
    return result, exact


if __name__ == "__main__":
    main()
