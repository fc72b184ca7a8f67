"""The paper's main experiment: RMSE against shots, its fit, and chemical accuracy."""

import itertools

import numpy as np

from . import schemes
from .bench import table
from .measuring import sampled_energies

CHEMICAL_ACCURACY = 1.6e-3


def budgets(bench):
    return bench.size([1000, 5000, 20_000, 100_000], [1000, 3000, 10_000])


def exact_rmse(bench, name, mapping, scheme, shots):
    problem = bench.problem(name, mapping)
    draws = (3 if scheme == "AEQuO" else 10) if shots <= 1000 else 1
    return schemes.evaluate(scheme, problem, shots, problem.ground[1], bench.size(draws, 1))


def measured(bench, shots=None, names=schemes.NAMES):
    """Return the results for all molecules, by name, mapping, scheme and shots."""
    cases = itertools.product(bench.molecules, bench.mappings, names, shots or budgets(bench))
    return bench.map(exact_rmse, cases)


def fit(shots, errors):
    """Return A and c of A/N^c, and the N at which that is chemical accuracy."""
    slope, intercept = np.polyfit(np.log(shots), np.log(errors), 1)
    exponent = (np.log(CHEMICAL_ACCURACY) - intercept) / slope
    return (
        float(np.exp(intercept)),
        float(-slope),
        float(np.exp(exponent)) if 0 < exponent < 35 else None,
    )


def confirm(bench, name, mapping, scheme, shots):
    problem, runs = bench.problem(name, mapping), bench.size(20, 5)
    energies = sampled_energies(problem, shots, runs, **schemes.options_for(scheme, problem))
    exact = schemes.plan_for(scheme, problem, shots).rmse(problem.ground[1])
    return {"exact": exact, "sampled": np.sqrt(np.mean((energies - problem.ground[0]) ** 2))}


def style(scheme):
    if scheme in schemes.OURS:
        colour = ["#d62728", "#ff7f0e", "#9467bd", "#e377c2"][list(schemes.OURS).index(scheme)]
        return {"color": colour, "marker": "o", "markersize": 4, "label": f"ours: {scheme}"}
    if scheme in schemes.PAPER:
        dashes = ["--", ":", "-."][list(schemes.PAPER).index(scheme)]
        return {"color": "black", "linestyle": dashes, "label": scheme, "zorder": 3}
    index = schemes.NAMES.index(scheme)
    colour = ["#bcbd22", "#8c564b", "#1f77b4", "#17becf", "#2ca02c", "#7f7f7f"][index % 6]
    return {
        "color": colour,
        "marker": "s^vDxP*<>+"[index],
        "markersize": 4,
        "linewidth": 1,
        "label": scheme,
    }


def report(bench):
    results, shots = measured(bench), budgets(bench)
    keys = list(itertools.product(bench.molecules, bench.mappings, schemes.NAMES))
    curves = {key: np.array([results[*key, n]["rmse"] for n in shots]) for key in keys}
    # At 1,000 shots most circuits of the larger molecules get a single one, which bends the curve.
    fits = {key: fit(shots[1:], curve[1:]) for key, curve in curves.items()}
    yield from _draw(bench, shots, curves)
    for mapping in bench.mappings:
        views = {
            f"RMSE in mHa at {shots[0]:,} shots": lambda key: 1e3 * curves[key][0],
            f"RMSE in mHa at {shots[-1]:,} shots": lambda key: 1e3 * curves[key][-1],
            "The fit's A in Ha and c": lambda key: "{:.3g}, {:.2f}".format(*fits[key]),
            "Shots extrapolated for 1.6 mHa": lambda key: fits[key][2],
            f"Distinct circuits at {shots[-1]:,} shots": lambda key: results[*key, shots[-1]].get(
                "circuits"
            ),
            f"Seconds to plan {shots[-1]:,} shots": lambda key: results[*key, shots[-1]].get(
                "seconds"
            ),
        }
        for title, view in views.items():
            rows = [[s, *(view((m, mapping, s)) for m in bench.molecules)] for s in schemes.NAMES]
            yield table(f"{title}, {mapping}", ["scheme", *bench.molecules], rows)
    cases = [(*key, round(fits[key][2])) for key in keys if key[2] in schemes.OURS]
    rows = [
        [*case, 1e3 * r["exact"], 1e3 * r["sampled"]]
        for case, r in bench.map(confirm, cases).items()
    ]
    header = ["molecule", "mapping", "scheme", "shots", "exact RMSE, mHa", "sampled RMSE, mHa"]
    yield table("Runs at the extrapolated budgets", header, rows)
    errors = {s: np.array([row[4:] for row in rows if row[2] == s]).T for s in schemes.OURS}
    summary = [
        [s, min(exact), max(exact), np.sqrt(np.mean(sampled**2))]
        for s, (exact, sampled) in errors.items()
    ]
    header = ["scheme", "least exact RMSE", "greatest", "sampled RMSE of all runs"]
    yield table("Those runs in short, in mHa", header, summary)
    yield _models(bench)


def _models(bench):
    shots = [1000, bench.shots]
    results = bench.map(exact_rmse, itertools.product(bench.models, ["jw"], schemes.NAMES, shots))

    def cell(name, scheme):
        few, many = (results[name, "jw", scheme, n] for n in shots)
        circuits = f" ({many['circuits']:,})" if "circuits" in many else ""
        return f"{few['rmse']:.3f}, {many['rmse']:.4f}{circuits}"

    rows = [[scheme, *(cell(name, scheme) for name in bench.models)] for scheme in schemes.NAMES]
    return table(
        f"Models: RMSE at 1,000 and {bench.shots:,} shots (circuits)",
        ["scheme", *bench.models],
        rows,
    )


def _draw(bench, shots, curves):
    for mapping in bench.mappings:
        with bench.figure(f"rmse_{mapping}", len(bench.molecules), width=2.9, height=4.2) as axes:
            for axis, name in zip(axes, bench.molecules, strict=True):
                for scheme in schemes.NAMES:
                    axis.loglog(shots, 1e3 * curves[name, mapping, scheme], **style(scheme))
                axis.set(title=f"{name}, {mapping}", xlabel="shots")
            axes[0].set_ylabel("RMSE, mHa")
        yield f"![RMSE against shots](rmse_{mapping}.png)"
