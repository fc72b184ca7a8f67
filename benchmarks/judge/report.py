"""The judge's tables. Without `bench.release`, the columns of the released search stay empty."""

import numpy as np

from ..bench import table
from . import baselines, runs
from .problems import FAMILIES, LAYERED, names, problem

WRONG = 2.0  # tolerances that are left to gain, from which a claim of convergence is wrong
SHOT_LIMITS, ROUND_LIMITS = (10**5, 10**6, 10**7, 10**8), (10, 20, 45, 100, 1000)


def _gathered(bench, measure, chosen, seeds, *more):
    """Return each problem's runs."""
    cases = [(tuple(name), seed, *more) for seed in range(seeds) for name in chosen]
    found = bench.map(measure, cases)
    return {name: [found[name, seed, *more] for seed in range(seeds)] for name in chosen}


def _groups(chosen):
    groups = {family: [name for name in chosen if name.family == family] for family in FAMILIES}
    groups["all layered"] = [name for name in chosen if name.family in LAYERED]
    return {title: members for title, members in groups.items() if members}


def _shots(results, members):
    """Return the geometric mean."""
    return float(np.exp(np.mean([np.log(run["shots"]) for n in members for run in results[n]])))


def _is_wrong(run):
    return run["converged"] and run["left"] > WRONG


def _summary(results, members):
    own = [run for name in members for run in results[name]]
    rounds = [run["rounds"] for run in own]
    converged = f"{sum(run['converged'] for run in own)} of {len(own)}"
    wrong = sum(map(_is_wrong, own))
    return [_shots(results, members), int(np.median(rounds)), max(rounds), converged, wrong]


def _by_family(title, ours, theirs):
    columns = ["shots", "rounds", "most rounds", "converged", "wrongly"]
    rows = []
    for family, members in _groups(ours).items():
        rows.append([family, *_summary(ours, members)])
        if theirs:
            saving = _shots(theirs, members) / _shots(ours, members)
            rows[-1] += [*_summary(theirs, members), saving]
    header = ["family", *columns]
    if theirs:
        header += [*(f"1.2.0: {column}" for column in columns), "saving"]
    return table(title, header, rows)


def _solved(title, contestants):
    rows = []
    for label, results in contestants.items():
        own = [run for found in results.values() for run in found]
        solved = [run for run in own if run["converged"] and not _is_wrong(run)]
        counts = [sum(run["shots"] <= limit for run in solved) for limit in SHOT_LIMITS]
        counts += [sum(run["rounds"] <= limit for run in solved) for limit in ROUND_LIMITS]
        rows.append([label, *(f"{count / len(own):.0%}" for count in counts)])
    header = ["search", *(f"{limit:.0e} shots" for limit in SHOT_LIMITS)]
    return table(title, header + [f"{limit} rounds" for limit in ROUND_LIMITS], rows)


def to_tolerance(bench, chosen, seeds, released_seeds, is_real):
    where = "the real estimator" if is_real else "the model"
    measure, released, more = runs.modelled, baselines.released_modelled, (False,)
    if is_real:
        measure, released, more = runs.measured, baselines.released_measured, ()
    contestants = {"minimize": _gathered(bench, measure, chosen, seeds, *more)}
    if bench.release and released_seeds:
        contestants["1.2.0"] = _gathered(bench, released, chosen, released_seeds, *more)
    ours, theirs = contestants["minimize"], contestants.get("1.2.0")
    yield _by_family(f"To a tolerance, on {where}", ours, theirs)
    yield _solved(f"The share of runs that are solved within a limit, on {where}", contestants)


def at_equal_shots(bench, chosen, seeds):
    ours = _gathered(bench, runs.modelled, chosen, seeds, True)
    found = bench.map(baselines.descent, [(tuple(name), seeds) for name in chosen])
    rivals = {"descent": {name: found[name, seeds] for name in chosen}}
    if bench.release:
        rivals["1.2.0"] = _gathered(bench, baselines.released_modelled, chosen, seeds, True)
    rows = []
    for family, members in _groups(chosen).items():
        rows.append([family])
        for theirs in rivals.values():
            rises = np.array(
                [
                    (mine["energy"] - other["energy"]) / problem(name).tolerance
                    for name in members
                    for mine, other in zip(ours[name], theirs[name], strict=True)
                ]
            )
            mean = f"{rises.mean():+.1f} ± {rises.std() / np.sqrt(len(rises)):.1f}"
            rows[-1] += [f"{np.median(rises):+.2f}", mean, f"{(rises < 0).sum()} of {len(rises)}"]
    header = [f"{rival}: {what}" for rival in rivals for what in ("median", "mean", "runs lower")]
    title = "At equal shots, on the model: the energy above a rival's, in tolerances"
    return table(title, ["family", *header], rows)


def report(bench, half="unseen", seeds=10, real_seeds=3):
    """The baselines, which are far slower, get half the seeds on the model and one real seed."""
    chosen = bench.size(names(half), names(half)[3::9])
    seeds, real_seeds = bench.size((seeds, real_seeds), (1, min(real_seeds, 1)))
    if real_seeds:
        yield from to_tolerance(bench, chosen, real_seeds, 1, is_real=True)
    yield from to_tolerance(bench, chosen, seeds, -(-seeds // 2), is_real=False)
    yield at_equal_shots(bench, chosen, -(-seeds // 2))
