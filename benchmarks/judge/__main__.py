"""Judge the search of `minimize` on generated problems. An interrupted run resumes."""

import argparse
import shutil
from pathlib import Path

from ..bench import Bench
from .problems import HALVES
from .report import report


def main(arguments=None):
    parser = argparse.ArgumentParser(prog="python -m benchmarks.judge", description=__doc__)
    parser.add_argument("--half", choices=HALVES, default="tuning", help="default: tuning")
    parser.add_argument(
        "--release", type=Path, metavar="FOLDER", help="a checkout of 2dff337, as the baseline"
    )
    parser.add_argument("--seeds", type=int, default=10, help="on the model; default: 10")
    parser.add_argument("--real-seeds", type=int, default=0, help="on the estimator; default: 0")
    parser.add_argument("--out", type=Path, default=Path("results"), help="default: results")
    parser.add_argument("--quick", action="store_true", help="three problems and one seed")
    parser.add_argument("--fresh", action="store_true", help="measure all but the baselines anew")
    given = parser.parse_args(arguments)
    if given.release and not (given.release / "pl_shadowgrouping/training/momentum.py").exists():
        parser.error(f"--release {given.release} is not a checkout of 2dff337")
    if given.seeds < 1:
        parser.error(f"--seeds {given.seeds} is not at least 1")
    bench = Bench(given.out, None, given.quick, given.release)
    if given.fresh:
        shutil.rmtree(bench.cache / "runs", ignore_errors=True)
    tables = []
    for own in report(bench, given.half, given.seeds, given.real_seeds):
        tables.append(own)
        print(own, end="\n\n", flush=True)
    (given.out / f"judge-{given.half}.md").write_text("\n\n".join(tables) + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
