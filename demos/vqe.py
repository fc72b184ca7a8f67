"""Find a molecule's ground state from finite shots, in one call.

python demos/vqe.py                  # the cation H3+, 6 qubits
python demos/vqe.py --molecule LiH   # 12 qubits
python demos/vqe.py --optax          # a loop of your own instead, with JAX and optax
python demos/vqe.py --plot vqe.png   # that loop beside plain PennyLane, which takes minutes
"""

import argparse

import numpy as np
import pennylane as qml
from scipy.sparse.linalg import eigsh
from tqdm import tqdm

import pl_shadowgrouping as sg

MOLECULES = {  # symbols, coordinates in bohr, charge
    "H2": (["H", "H"], [[0, 0, 0], [0, 0, 1.4]], 0),
    "H3+": (["H", "H", "H"], [[0, 0, 0], [0, 0, 1.86], [0, 2.0, 0.4]], 1),
    "LiH": (["Li", "H"], [[0, 0, 0], [0, 0, 3.0]], 0),
}
SHOTS = {"H2": 300, "H3+": 1000, "LiH": 600}
STEPS, MAX_PARAMETERS = 40, 18


def build(name):
    """Return the Hamiltonian, Hartree-Fock bits, useful excitations and ground energy."""
    symbols, coordinates, charge = MOLECULES[name]
    molecule = qml.qchem.Molecule(symbols, np.array(coordinates, float), charge=charge)
    hamiltonian, qubits = qml.qchem.molecular_hamiltonian(molecule)
    bits = qml.qchem.hf_state(molecule.n_electrons, qubits)
    matrix, places = hamiltonian.sparse_matrix(range(qubits)).real, 2 ** np.arange(qubits)[::-1]
    singles, doubles = qml.qchem.excitations(molecule.n_electrons, qubits)
    excitations, start = doubles + singles, bits @ places
    # Keep the excitations that H² reaches most strongly from the Hartree-Fock state.
    reach = abs(matrix @ matrix[:, [start]]).toarray()[:, 0]
    strongest = np.argsort([-reach[start ^ places[wires].sum()] for wires in excitations])
    sector = np.flatnonzero(np.bitwise_count(np.arange(2**qubits)) == molecule.n_electrons)
    ground = eigsh(matrix[sector][:, sector], k=1, which="SA")[0][0]
    return hamiltonian, bits, [excitations[k] for k in sorted(strongest[:MAX_PARAMETERS])], ground


def train(energy, size, steps, label):
    """Return the parameters after each step."""
    import jax
    import optax

    jax.config.update("jax_enable_x64", True)
    optimizer = optax.adam(optax.cosine_decay_schedule(0.03, steps), b1=0.5)

    @jax.jit
    def step(params, state):
        value, gradient = jax.value_and_grad(energy)(params)
        updates, state = optimizer.update(gradient, state)
        return optax.apply_updates(params, updates), state, value

    path = [jax.numpy.zeros(size)]
    state = optimizer.init(path[0])
    for _ in (bar := tqdm(range(steps), desc=label)):
        params, state, value = step(path[-1], state)
        path.append(params)
        bar.set_postfix(energy=f"{value:.4f}")
    return np.array(path)


def plot(errors, shots_per_step, title, filename):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(5.5, 3.8), layout="constrained")
    axis = figure.subplots()
    for label, values in errors.items():
        axis.semilogy(shots_per_step * np.arange(len(values)), values, label=label)
    axis.axhline(1.6, color="grey", linestyle=":", label="chemical accuracy")
    axis.set(xlabel="total shots", ylabel="exact energy above the ground state, mHa", title=title)
    axis.legend()
    figure.savefig(filename, dpi=120)


def in_one_call(exact, size, ground, picture):
    result = sg.minimize(exact, np.zeros(size))
    print(result.message)
    print(f"energy  {result.energy.value:.5f} ± {result.energy.std_error:.5f} Ha")
    print(f"cost    {result.shots:,} shots, {result.circuits:,} circuits, {result.jobs} jobs")
    error = 1e3 * (exact(result.params) - ground)
    print(f"The state found is {error:.2f} mHa above the ground state, {ground:.5f} Ha.")
    if picture:
        result.draw()[0].savefig(picture, dpi=120)
    return error


def with_optax(exact, hamiltonian, size, ground, given):
    shots = given.shots or SHOTS[given.molecule]
    energies = {"shadow_grouping": sg.shadow_grouping(qml.set_shots(exact, shots), symmetry="auto")}
    if given.plot:
        hamiltonian.compute_grouping()  # PennyLane spends a QNode's shots on each of these groups
        energies["plain PennyLane"] = qml.set_shots(
            exact, max(1, shots // len(hamiltonian.grouping_indices))
        )
    cost = sg.dry_run(energies["shadow_grouping"], gradient=True)(np.zeros(size))
    print(f"Each step: {cost}")
    errors = {}
    for label, energy in energies.items():
        path = train(energy, size, STEPS if given.steps is None else given.steps, label)
        errors[label] = [
            1e3 * (exact(params) - ground) for params in (path if given.plot else path[-1:])
        ]
        print(f"{label}: {errors[label][-1]:.2f} mHa above the ground state, {ground:.5f} Ha")
    if given.plot:
        plot(errors, cost.shots, given.molecule, given.plot)
    return errors["shadow_grouping"][-1]


def main(arguments=None):
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--molecule", choices=MOLECULES, default="H3+")
    parser.add_argument("--draw", metavar="FILE", help="save a picture of sg.minimize's rounds")
    loop = parser.add_argument_group("each of these trains with optax")
    loop.add_argument("--optax", action="store_true")
    loop.add_argument("--shots", type=int, help=f"for each energy; by default {SHOTS}")
    loop.add_argument("--steps", type=int, help=f"by default {STEPS}")
    loop.add_argument("--plot", metavar="FILE", help="also train plain PennyLane, and plot both")
    given = parser.parse_args(arguments)
    uses_optax = given.optax or (given.shots, given.steps, given.plot) != (None, None, None)
    if uses_optax and given.draw:
        parser.error("--draw shows sg.minimize. For a picture of optax, pass --plot.")
    hamiltonian, bits, excitations, ground = build(given.molecule)

    @qml.qnode(qml.device("lightning.qubit", wires=len(bits), seed=1))
    def exact(params):
        qml.BasisState(bits, range(len(bits)))
        for angle, wires in zip(params, excitations, strict=True):
            (qml.DoubleExcitation if len(wires) == 4 else qml.SingleExcitation)(angle, wires)
        return qml.expval(hamiltonian)

    print(f"{given.molecule}: {len(bits)} qubits and {len(excitations)} parameters")
    if uses_optax:
        return with_optax(exact, hamiltonian, len(excitations), ground, given)
    return in_one_call(exact, len(excitations), ground, given.draw)


if __name__ == "__main__":
    main()
