"""The sizes of a benchmark run, its saved measurements, and its tables and figures."""

import json
import re
from contextlib import contextmanager

import matplotlib
from matplotlib.figure import Figure
from tqdm import tqdm

from .hamiltonians import FOLDERS, MAPPINGS, MODELS, model, molecule


class Bench:
    def __init__(self, out, folder, quick, release=None):
        """`release` is a checkout of an earlier version, with which the judge compares."""
        self.out, self.folder, self.quick, self.release = out, folder, quick, release
        self.cache = (
            out / "cache" / f"{'published' if folder else 'built'}-{self.size('full', 'quick')}"
        )
        self.cache.mkdir(parents=True, exist_ok=True)
        self.molecules = self.size(list(FOLDERS), ["H2"])
        self.mappings = self.size(MAPPINGS, ["jw"])
        self.models = self.size(
            ["Heisenberg", "Heisenberg in a field", "Hubbard", "MaxCut"], ["Hubbard"]
        )
        self.shots = self.size(100_000, 10_000)

    def size(self, full, quick):
        return quick if self.quick else full

    def problem(self, name, mapping="jw"):
        return model(name) if name in MODELS else molecule(name, mapping, self.folder)

    def map(self, measure, cases):
        """Return `measure(self, *case)` for each case, from disk where an earlier run left it."""
        folder = self.cache / measure.__module__.rpartition(".")[2]
        folder.mkdir(exist_ok=True)
        results = {}
        for case in tqdm(list(cases), desc=measure.__name__.replace("_", " "), leave=False):
            path = folder / (re.sub(r"[^\w+.]+", "-", f"{measure.__name__}{case}") + "json")
            if not path.exists():
                draft = path.with_suffix(".draft")
                draft.write_text(json.dumps(measure(self, *case), default=float))
                draft.replace(path)
            results[case] = json.loads(path.read_text())
        return results

    @contextmanager
    def figure(self, name, columns, width=4.2, height=3.6, **options):
        """Yield a row of axes, and then save them with one legend."""
        with matplotlib.rc_context({"axes.spines.top": False, "axes.spines.right": False}):
            figure = Figure(figsize=(width * columns + 2.8, height), layout="constrained")
            axes = figure.subplots(1, columns, squeeze=False, **options)[0]
            yield axes
            entries = {}
            for axis in axes:
                handles, labels = axis.get_legend_handles_labels()
                entries |= dict(zip(labels, handles, strict=True))
            figure.legend(
                entries.values(), entries, loc="outside right center", frameon=False, fontsize=9
            )
            figure.savefig(self.out / f"{name}.png", dpi=110)


def table(title, header, rows):
    lines = [header, ["---"] * len(header), *([_cell(value) for value in row] for row in rows)]
    return f"## {title}\n\n" + "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def _cell(value):
    if value is None:
        return "–"
    if isinstance(value, float) and 1000 <= value < 10**6:
        value = int(float(f"{value:.3g}"))
    if isinstance(value, float):
        return f"{value:#.3g}".rstrip(".").replace("e+0", "e").replace("e+", "e")
    return f"{value:,}" if isinstance(value, int) else value
