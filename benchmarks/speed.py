"""Times, each beside PennyLane's in the same run."""

import itertools
import json
import subprocess
import sys
import time
import tracemalloc
from pathlib import Path

import jax
import numpy as np
import pennylane as qml

import pl_shadowgrouping as sg

from .bench import table
from .measuring import forget_plans, seconds

DEVICES = ("default.qubit", "lightning.qubit")
PARAMS = np.linspace(-0.3, 0.3, 20)
_STARTUP = """
import sys, time
start = time.perf_counter()
import pennylane as qml
node = qml.QNode(lambda: qml.expval(qml.X(0) + qml.Z(0)), qml.device("default.qubit"), shots=100)
if sys.argv[1] == "ours":
    import pl_shadowgrouping as sg
    node = sg.shadow_grouping(node)
node()
print(time.perf_counter() - start)
"""


def in_new_process(program, *arguments):
    command = [sys.executable, "-c", program, *map(str, arguments)]
    return json.loads(subprocess.check_output(command, cwd=Path(__file__).parents[1]))


def excitation_qnode(problem, device, operator):
    """Return the energy of 20 seeded single and double excitations of the reference bits."""
    bits, rng = np.array(problem.bits), np.random.default_rng(0)
    occupied, empty = np.flatnonzero(bits), np.flatnonzero(1 - bits)
    wires = [
        [*rng.choice(occupied, 2, replace=False), *rng.choice(empty, 2, replace=False)]
        for _ in PARAMS
    ]

    @qml.qnode(device)
    def energy(params):
        qml.BasisState(bits, range(problem.qubits))
        for k, four in enumerate(np.array(wires).tolist()):
            qml.DoubleExcitation(params[k], four) if k % 4 else qml.SingleExcitation(
                params[k], four[::2]
            )
        return qml.expval(operator)

    return energy


def ours(problem, device, shots, **options):
    node = excitation_qnode(problem, device, problem.operator())
    transformed = sg.shadow_grouping(qml.set_shots(node, shots), **options)
    transformed(PARAMS)  # plans and loads the kernels
    return transformed


def planning(bench, name):
    problem = bench.problem(name)
    choices = [
        (10**5, {}),
        (10**9, {}),
        (10**5, {"max_circuits": None}),
        (10**5, {"reference": problem.bits}),
        (10**5, {"reference": problem.bits, "symmetry": problem.sector}),
    ]
    times = [min(seconds(problem.operator().compute_grouping) for _ in range(3))]
    operator = problem.operator()
    for shots, options in choices:

        def plan(shots=shots, options=options):
            forget_plans()
            sg.make_plan(operator, shots, **options)

        times.append(seconds(plan, 3))
    return times


def simulation(bench, name, device, what):
    problem, grouped = bench.problem(name), bench.problem(name).operator()
    grouped.compute_grouping()
    made = qml.device(device, wires=problem.qubits, seed=1)
    # Untransformed, each group takes the QNode's shots.
    plain = qml.set_shots(
        excitation_qnode(problem, made, grouped), 10_000 // len(grouped.grouping_indices)
    )
    nodes = [plain, ours(problem, made, 10_000)]
    if what == "gradient":
        nodes = [qml.grad(node, argnums=0) for node in nodes]
    theirs, mine = (
        seconds(lambda n=n: n(PARAMS), r)
        for n, r in zip(nodes, (1 + (what == "energy"), 5), strict=True)
    )
    return [theirs, mine, theirs / mine]


def many_shots(bench, name, device):
    problem = bench.problem(name)
    nodes = [ours(problem, qml.device(device, wires=problem.qubits), n) for n in (10**5, 10**7)]
    few, many = (seconds(lambda n=n: n(PARAMS), 7) for n in nodes)
    peaks = []
    for node in nodes:
        tracemalloc.start()
        node(PARAMS)
        peaks.append(tracemalloc.get_traced_memory()[1] / 1e6)
        tracemalloc.stop()
    return [few, many, many / few, *peaks]


def compilation(bench, name):
    """Return the circuits and the seconds to compile a gradient, for two plans."""
    problem, row = bench.problem(name), []
    for cap in ("auto", None):
        plan = sg.make_plan(problem.sentence, 10**5, max_circuits=cap)
        node = ours(problem, qml.device("default.qubit"), 10**5, plan=plan)
        duration = seconds(lambda node=node: jax.jit(jax.grad(node)).lower(PARAMS).compile(), 3)
        row += [len(plan.settings), duration]
    return row


def own_share(bench, name, device):
    """Return the percent of the time that is spent outside the device's `execute`."""
    problem, spent = bench.problem(name), []
    made = qml.device(device, wires=problem.qubits)
    node, execute = ours(problem, made, 10_000, simulate=False), made.execute

    def timed(*args):
        start, result = time.perf_counter(), execute(*args)
        spent.append(time.perf_counter() - start)
        return result

    made.execute = timed
    total = seconds(lambda: [node(PARAMS) for _ in range(3)])
    return [100 * (1 - sum(spent) / total)]


def beside_plain(bench, case):
    """Return the seconds of plain PennyLane and ours, where one setting serves."""
    inputs, weights = np.random.default_rng(0).normal(size=(128, 4)), qml.numpy.ones((2, 4))
    batched = "batch" in case

    def circuit(weights):
        qml.AngleEmbedding(inputs if batched else inputs[0], range(4))
        qml.BasicEntanglerLayers(weights, range(4))
        return qml.expval(qml.Z(0) + qml.Z(1) @ qml.Z(2))

    device = qml.device("default.qubit" if batched else "default.mixed", wires=4, seed=1)
    plain, times = qml.QNode(circuit, device, shots=1000 if batched else 300_000), []
    for node in (plain, sg.shadow_grouping(plain)):
        call = qml.grad(lambda w, n=node: qml.math.sum(n(w))) if "gradient" in case else node
        times.append(seconds(lambda call=call: call(weights), 7))
    return [*times, times[1] / times[0]]


def startup(bench):
    in_new_process(_STARTUP, "ours")  # warms the caches
    return [
        min(in_new_process(_STARTUP, who) for _ in range(bench.size(5, 1)))
        for who in ("theirs", "ours")
    ]


def report(bench):
    small, large = bench.size(["LiH", "NH3"], ["H2", "H2"])
    both = list(dict.fromkeys([small, large]))
    runs = [
        *itertools.product(both, DEVICES, ["energy"]),
        *itertools.product(bench.size([small], []), DEVICES, ["gradient"]),
    ]

    def section(title, measure, cases, header):
        rows = [[*case, *row] for case, row in bench.map(measure, cases).items()]
        return table(title, header.split("; "), rows)

    header = (
        "molecule; compute_grouping; default, 10^5; default, 10^9; Algorithm 1, 10^5; bits, 10^5; "
        "symmetry, 10^5"
    )
    yield section("Seconds to plan", planning, [(large,)], header)
    header = "molecule; device; quantity; PennyLane; ours; ratio"
    yield section("Seconds at 10,000 shots in all", simulation, runs, header)
    header = "molecule; device; 10^5; 10^7; ratio; peak MB at 10^5; at 10^7"
    yield section("Seconds for many shots", many_shots, itertools.product([small], DEVICES), header)
    header = "molecule; circuits; seconds; circuits; seconds"
    yield section("Compiling a gradient with jax.jit", compilation, [(small,)], header)
    header = "molecule; device; percent of the time outside the device"
    yield section("With simulate=False", own_share, itertools.product(both, DEVICES), header)
    cases = [("a batch of 128",), ("the batch's gradient",), ("300,000 shots on default.mixed",)]
    yield section(
        "Seconds where nothing is saved",
        beside_plain,
        cases,
        "case; PennyLane; ours; ours over PennyLane",
    )
    yield section("Seconds for import and a first call", startup, [()], "PennyLane; ours")
