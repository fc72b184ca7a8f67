"""The cost of a gradient: the sum of its components' variances, times its shots."""

import itertools

import numpy as np
import pennylane as qml

import pl_shadowgrouping as sg
from pl_shadowgrouping.gradients.experiments import gradient_experiments
from pl_shadowgrouping.workflow.pipeline_pass import value_of
from pl_shadowgrouping.workflow.qnode import for_call, merged_request

from . import circuits
from .bench import table
from .measuring import forget_plans, seconds

SHOTS = 20_000
HARTREE_FOCK = [1] * 4 + [0] * 8
PROBLEMS = {
    "MaxCut of 16, p = 1": (lambda: circuits.maxcut(16, 1), {}),
    "MaxCut of 16, p = 2": (lambda: circuits.maxcut(16, 2), {}),
    "Heisenberg chain of 16": (lambda: circuits.chain(16), {}),
    "LiH": (lambda: circuits.demo_molecule("LiH"), {}),
    "LiH, bits": (lambda: circuits.demo_molecule("LiH"), {"reference": HARTREE_FOCK}),
    "LiH, symmetry": (lambda: circuits.demo_molecule("LiH"), {"symmetry": "auto"}),
    "LiH, four-term rule": (lambda: _complex(circuits.demo_molecule("LiH")), {}),
    "MaxCut of 6, p = 1": (lambda: circuits.maxcut(6, 1), {}),
}


def _complex(ansatz):
    """A gate that is not real rules the two-term rule out. This one only sets a global phase."""

    def prepare(params):
        qml.S(11)
        ansatz.prepare(params)

    return circuits.Ansatz(ansatz.hamiltonian, prepare, ansatz.params, ansatz.qubits)


def cost(result):
    return float(np.sum(np.square(result.std_error)) * result.shots)


def gain(bench, name):
    make, options = PROBLEMS[name]
    ansatz, results, times = make(), [], []
    for own in ({"shifts": "separate"}, options):
        results.append(sg.estimate_gradient(ansatz.qnode(SHOTS), **own)(ansatz.params))
        step = qml.grad(sg.shadow_grouping(ansatz.qnode(SHOTS), **own), argnums=0)
        times.append(seconds(lambda step=step: step(ansatz.params), bench.size(4, 2)))
    old, new = results
    ratios = cost(old) / cost(new), old.circuits / new.circuits, times[0] / times[1]
    return [old.circuits, new.circuits, cost(old), cost(new), *ratios]


def _in_a_row(generator, time):
    for word, coeff in generator.pauli_rep.items():
        qml.PauliRot(2 * coeff * time, "".join(word.values()), list(word))


EVOLUTIONS = {
    "CommutingEvolution": qml.CommutingEvolution,
    "PauliRot in a row": _in_a_row,
}


def exponentials(bench, form):
    """Return what symmetry="auto" saves on a hydrogen chain's excitations, as exponentials."""
    atoms = bench.size(4, 2)
    chain = qml.qchem.Molecule(["H"] * atoms, np.outer(range(atoms), [0, 0, 1.8]))
    hamiltonian, qubits = qml.qchem.molecular_hamiltonian(chain)
    generators = []
    for wires in itertools.chain(*qml.qchem.excitations(atoms, qubits)):
        word = qml.fermi.FermiWord(
            {(k, w): "+-"[2 * k >= len(wires)] for k, w in enumerate(wires[::-1])}
        )
        terms = qml.jordan_wigner(word - word.adjoint(), ps=True, tol=1e-12)
        terms.simplify()
        generators.append(qml.dot([c.imag for c in terms.values()], [w.operation() for w in terms]))

    def prepare(params):
        qml.BasisState(qml.qchem.hf_state(atoms, qubits), range(qubits))
        for generator, angle in zip(generators, params, strict=True):
            EVOLUTIONS[form](generator, angle / 2)

    params = np.random.default_rng(0).normal(0, 0.05, len(generators))
    node, row = circuits.Ansatz(hamiltonian, prepare, params, qubits).qnode(SHOTS), []
    for estimator in (sg.estimate, sg.estimate_gradient):
        plain, auto = (estimator(node, symmetry=own)(params) for own in (None, "auto"))
        row += [plain.circuits, auto.circuits, cost(plain), cost(auto)]
    return row


@qml.transform
def quarter_turns(tape):
    """Write each RY(kπ/2) as Clifford gates, which are all that default.clifford takes."""
    ways = [[], [qml.Z, qml.Hadamard], [qml.Y], [qml.Hadamard, qml.Z]]

    def rewritten(gate):
        if not isinstance(gate, qml.RY):
            return [gate]
        return [piece(gate.wires) for piece in ways[round(gate.data[0] / (np.pi / 2)) % 4]]

    operations = [piece for gate in tape.operations for piece in rewritten(gate)]
    return [tape.copy(operations=operations)], lambda results: results[0]


def clifford_check(spins, shots=600):
    """Take a chain's gradient at Clifford angles, against exact shifts of its tableau."""
    ansatz = circuits.chain(spins)
    params = np.pi / 2 * np.random.default_rng(1).integers(4, size=ansatz.params.shape)
    device = quarter_turns(qml.device("default.clifford", seed=1, check_clifford=False))
    node = ansatz.qnode(shots, device)
    result = sg.estimate_gradient(node)(params)
    table = sg.make_plan(ansatz.hamiltonian, shots)._estimator.table
    exact, variance = np.zeros(params.size), 0.0
    for index, step in enumerate(np.pi / 2 * np.eye(params.size)):
        for sign in (1, -1):
            means, spread = _stabilizer_moments(
                table, (params.ravel() + sign * step).reshape(params.shape)
            )
            exact[index] += sign * means / 2
            variance += spread * 3 / shots / 4
    errors = np.abs(result.value.ravel() - exact)
    old_circuits = 2 * params.size * 3
    return {
        "worst z": float(np.max(errors / np.maximum(result.std_error.ravel(), 1e-9))),
        "nonzero": int(np.count_nonzero(exact)),
        "gain": variance * 2 * params.size * shots / cost(result),
        "circuits": old_circuits / result.circuits,
    }


def _stabilizer_moments(table, params):
    """Return the energy, and the summed variances of one shot in each of the three settings."""
    import stim

    simulator = stim.TableauSimulator()
    for layer, angles in enumerate(params):
        simulator.cz(*(q + k for q in range(len(angles) - 1 if layer else 0) for k in (0, 1)))
        for wire, angle in enumerate(angles):
            for _ in range(round(angle / (np.pi / 2)) % 4):
                simulator.sqrt_y(wire)
    words = [stim.PauliString(word) for word in table.words]
    means = np.array([simulator.peek_observable_expectation(word) for word in words])
    letters, first = table.codes.max(axis=1), table.codes.argmax(axis=1)
    # Terms further apart than the circuit is deep are independent.
    near = (letters[:, None] == letters) & (np.abs(first[:, None] - first) <= 2 * len(params))
    products = sum(
        simulator.peek_observable_expectation(words[a] * words[b]) for a, b in np.argwhere(near)
    )
    return means.sum(), products - means @ near @ means


def hundred(bench):
    return clifford_check(bench.size(100, 10))


def analysis(bench):
    """Return the seconds to plan a gradient of 1,000 gates and 300 terms, twice."""
    ansatz = circuits.chain(bench.size(100, 10), layers=6)
    node = ansatz.qnode(1000, qml.device("default.qubit"))
    [(energy, *_)] = value_of(
        for_call(node, merged_request(node, {})), (ansatz.params,), {}, False
    ).contributions
    slots = [(index, 0) for index, gate in enumerate(energy.operations) if gate.data]
    gradient_experiments(energy, slots, False)  # loads the kernels
    forget_plans()
    times = [seconds(lambda: gradient_experiments(energy, slots, False)) for _ in range(2)]
    return [len(energy.operations), len(energy.planner.table), *times]


def report(bench):
    names = bench.size(list(PROBLEMS)[:-1], list(PROBLEMS)[-1:])
    rows = [[*case, *row] for case, row in bench.map(gain, [(name,) for name in names]).items()]
    header = (
        "problem; circuits, separate; auto; cost, separate; auto; gain in cost; fewer circuits; "
        "faster step"
    )
    yield table(f"Gradients at {SHOTS:,} shots", header.split("; "), rows)
    columns = ("circuits", "with symmetry", "cost", "with symmetry")
    header = ["form", *(f"{of}: {column}" for of in ("energy", "gradient") for column in columns)]
    found = bench.map(exponentials, [(form,) for form in EVOLUTIONS])
    yield table("Excitations as exponentials", header, [[*k, *row] for k, row in found.items()])
    [found] = bench.map(hundred, [()]).values()
    yield table(
        "The chain at Clifford angles, on default.clifford", list(found), [list(found.values())]
    )
    header = ["gates", "terms", "seconds at first", "from the cache"]
    yield table("Cones, colouring and plans", header, bench.map(analysis, [()]).values())
