"""Write the tables and figures of the benchmark pages in docs/. An interrupted run resumes."""

import argparse
import shutil
from pathlib import Path

from . import (
    accuracy,
    bounds,
    coverage,
    gradients,
    hardware,
    large,
    mitigation,
    observables,
    other_states,
    published,
    rounds,
    savings,
    speed,
    symmetry,
    training,
)
from .bench import Bench
from .hamiltonians import FOLDERS, MAPPINGS

SECTIONS = {
    module.__name__.rpartition(".")[2]: module
    for module in (
        speed,
        accuracy,
        published,
        other_states,
        savings,
        symmetry,
        bounds,
        coverage,
        gradients,
        training,
        hardware,
        mitigation,
        large,
        rounds,
        observables,
    )
}


def main(arguments=None):
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small sizes, in a few minutes")
    parser.add_argument(
        "--hamiltonians", type=Path, metavar="FOLDER",
        help="the paper's Hamiltonians; without it, qml.qchem builds the molecules",
    )  # fmt: skip
    parser.add_argument("--out", type=Path, default=Path("results"), help="default: results")
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    parser.add_argument("--mappings", nargs="+", choices=MAPPINGS, help="default: all three")
    parser.add_argument("--fresh", action="store_true", help="measure these sections anew")
    given = parser.parse_args(arguments)
    if given.hamiltonians and not (given.hamiltonians / FOLDERS["H2"]).is_dir():
        parser.error(f"--hamiltonians {given.hamiltonians} has no folder {FOLDERS['H2']}")
    bench = Bench(given.out, given.hamiltonians, given.quick)
    bench.mappings = given.mappings or bench.mappings
    for name in given.only if given.fresh else ():
        shutil.rmtree(bench.cache / name, ignore_errors=True)
    try:
        for name in given.only:
            path = given.out / f"{name}.md"
            path.write_text("\n\n".join(SECTIONS[name].report(bench)) + "\n", encoding="utf-8")
            print(f"wrote {path}")
    except KeyboardInterrupt:
        parser.exit(130, "\nInterrupted. The same command, without --fresh, resumes.\n")


if __name__ == "__main__":
    main()
