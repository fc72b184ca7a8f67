"""The time and the memory of planning large molecules, each in a process of its own.

To compare with another release, name the folder that holds its `pl_shadowgrouping`:

    python -m benchmarks.large --baseline FOLDER
"""

import argparse
import hashlib
import importlib.util
import json
import os
import resource
import subprocess
import sys
import time
from pathlib import Path

import pennylane as qml
from tqdm import tqdm

import pl_shadowgrouping as sg

from .bench import Bench, table
from .hamiltonians import Problem
from .large_molecules import large_molecule

SHOTS = 10**6
OPTIONS = ("default", "symmetry and bits")
COMPARED = ["H2O, 6-31G", "N2, 6-31G", "H2O, cc-pVDZ"]  # which release 1.2 could plan, too
LARGEST = ["distorted BeH2, cc-pVDZ", "NH3, cc-pVDZ"]
_WARM_UP = "H2O, 6-31G"  # large enough to load every kernel


def timed_plan(problem, options):
    """Return a plan and its CPU seconds, which include reading the operator."""
    given = {}
    if options == "symmetry and bits":
        spins = [range(first, problem.qubits, 2) for first in (0, 1)]
        sector = {
            qml.sum(*map(qml.Z, wires)): sum(1 - 2 * problem.bits[wire] for wire in wires)
            for wires in spins
        }
        given = {"reference": problem.bits, "symmetry": sector}
    hamiltonian, start = problem.sentence, time.process_time()
    return sg.make_plan(hamiltonian, SHOTS, **given), time.process_time() - start


def peak_gigabytes():
    try:  # on Linux, getrusage also counts the parent
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    except OSError:
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def measure_here(folder, name, options):
    """Print one row. This is what each new process runs."""
    problem = large_molecule(name, Path(folder))
    warm_up = large_molecule(_WARM_UP, Path(folder))
    if len(problem.terms) >= len(warm_up.terms):
        # With other coefficients, so that no plan is remembered.
        doubled = {word: 2 * coeff for word, coeff in warm_up.terms.items()}
        timed_plan(Problem(warm_up.name, doubled, warm_up.bits), options)
    plan, seconds = timed_plan(problem, options)
    digest = hashlib.sha256(repr((plan.settings, plan.shots)).encode()).hexdigest()
    sizes = [problem.qubits, len(problem.terms), len(plan.shots)]
    print(json.dumps([*sizes, seconds, peak_gigabytes(), digest]))


def planning(bench, name, options, package=None):
    """Return the qubits, terms, circuits, seconds and gigabytes, and a digest of the plan."""
    for needed in (name, _WARM_UP):  # built here, so that PySCF's memory does not count
        large_molecule(needed, bench.cache)
    root = str(Path(__file__).parents[1])
    # The other release comes first for the package alone; the benchmark is this one.
    program = (
        f"import sys; sys.path.insert(0, {package or root!r}); import pl_shadowgrouping; "
        f"sys.path.insert(0, {root!r}); from benchmarks.large import measure_here; "
        "measure_here(*sys.argv[1:])"
    )
    command = [sys.executable, "-c", program, str(bench.cache), name, options]
    return json.loads(subprocess.check_output(command))


def report(bench):
    if not importlib.util.find_spec("pyscf"):
        yield "Large molecules need PySCF, from the extra `benchmarks`."
        return
    names, choices = bench.size((COMPARED + LARGEST, OPTIONS), (COMPARED[:1], OPTIONS[:1]))
    measured = bench.map(planning, [(name, options) for name in names for options in choices])
    header = ["molecule", "options", "qubits", "terms", "circuits", "CPU seconds", "peak GB"]
    rows = [[*case, *row[:-1]] for case, row in measured.items()]
    yield table("Planning a million shots", header, rows)


def comparison(bench, package, names):
    cases = [(name, options) for name in names for options in OPTIONS]
    rows = []
    for case in tqdm(cases, desc="both releases", leave=False):
        *_, old_seconds, old_peak, old_digest = planning(bench, *case, package)
        *_, seconds, peak, digest = planning(bench, *case)
        times = [old_seconds, seconds, seconds / old_seconds]
        rows.append([*case, *times, old_peak, peak, str(digest == old_digest)])
        tqdm.write(str(rows[-1]), sys.stderr)  # so that an interrupted run has something to show
    header = "molecule; options; seconds before; now; ratio; GB before; now; same plan"
    return table("Against another release", header.split("; "), rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.large", description=__doc__)
    parser.add_argument("--baseline", type=os.path.abspath, required=True, metavar="FOLDER")
    parser.add_argument("--molecules", nargs="+", choices=COMPARED, default=COMPARED)
    parser.add_argument("--out", type=Path, default=Path("results"), help="default: results")
    given = parser.parse_args()
    if not Path(given.baseline, "pl_shadowgrouping").is_dir():
        parser.error(f"--baseline {given.baseline} has no folder pl_shadowgrouping")
    print(comparison(Bench(given.out, None, False), given.baseline, given.molecules))
