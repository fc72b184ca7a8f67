"""The pictures of a plan and of a training run."""

from collections.abc import Hashable, Sequence
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np

from .readout.settings import Setting
from .statistics.estimate import Estimate
from .support.bits import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Okabe and Ito's colours, which colour-blind readers can tell apart. "•" is an entangled wire.
_COLOURS = {"X": "#D55E00", "Y": "#F0E442", "Z": "#C9E3F5", "•": "#009E73"}
_LABELLED_ROWS, _LABELLED_WIRES = 40, 32
_CELL, _BARS = 0.27, 2.5  # inches
_MOST_BARS = 24  # of a training run


def draw_settings(
    settings: Sequence[Setting], shots: Array, wires: Sequence[Hashable]
) -> "tuple[Figure, Axes]":
    """Draw a row for each circuit, the most shots first, with a bar for those shots beside it."""
    pyplot = _pyplot("plan.draw")
    from matplotlib import colors, patches, ticker

    if not len(settings):
        raise ValueError("The plan has no settings, as its Hamiltonian is a constant.")
    order = np.argsort(-shots, kind="stable")
    rows, size = [_letters(settings[index]) for index in order], len(order)
    width, height = np.clip(_CELL * len(wires), 1.5, 9), np.clip(_CELL * size, 0.8, 10)
    figure = pyplot.figure(figsize=(width + _BARS + 0.9, height + 1.3), layout="constrained")
    axes, bars = figure.subplots(1, 2, sharey=True, width_ratios=(width, _BARS))
    codes = [[list(_COLOURS).index(letter) for letter in row] for row in rows]
    palette = colors.ListedColormap(list(_COLOURS.values()))
    axes.imshow(codes, palette, vmin=-0.5, vmax=3.5, aspect="auto", interpolation="nearest")
    named = range(0, len(wires), -(-len(wires) // _LABELLED_WIRES))
    names = [str(wires[q]) for q in named]
    axes.set_xticks(named, names, rotation=90 if max(map(len, names)) > 2 else 0)
    axes.set_xlabel("wire")
    if size <= _LABELLED_ROWS:
        axes.set_yticks(range(size), order.tolist())
        axes.set_ylabel("setting")
        drawn = bars.barh(range(size), shots[order], 0.7, color="#555555")
        bars.bar_label(drawn, [f"{n:,}" for n in shots[order]], padding=3, fontsize=9)
        bars.set(xlim=(0, 1.45 * shots.max()), xticks=[])
        axes.hlines(np.arange(1, size) - 0.5, -0.5, len(wires) - 0.5, "white")
        for (row, q), letter in np.ndenumerate(rows if len(wires) <= _LABELLED_WIRES else [[]]):
            axes.text(q, row, letter, ha="center", va="center", fontsize=9)
    else:
        axes.yaxis.set_major_locator(ticker.MaxNLocator(integer=True))
        axes.set_ylabel("settings, by falling shots")
        edges = np.arange(size + 1) - 0.5
        bars.stairs(shots[order], edges, orientation="horizontal", fill=True, color="#555555")
        bars.set(xscale="log", xlim=(shots.min() / 2, 1.5 * shots.max()))
        bars.grid(axis="x", alpha=0.3)
    axes.set_ylim(size - 0.5, -0.5)
    bars.set_xlabel("shots")
    bars.tick_params(left=False, labelleft=False)
    bars.spines[["top", "right"]].set_visible(False)
    used = [letter for letter in _COLOURS if any(letter in row for row in rows)]
    keys = [patches.Patch(color=_COLOURS[c], label=c.replace("•", "entangled")) for c in used]
    title = f"{size:,} circuits, {shots.sum():,} shots"
    figure.legend(handles=keys, loc="outside upper center", ncols=4, frameon=False, title=title)
    return figure, axes


def draw_training(
    rounds: Sequence[tuple[int, float, float]],
    total: int,
    final: Estimate,
    ends_mitigated: bool = False,
) -> "tuple[Figure, Axes]":
    """Draw each round's shots, energy and standard error, and the energy after `total` shots."""
    figure, axes = _pyplot("result.draw").subplots(figsize=(6.4, 4), layout="constrained")
    from matplotlib import ticker

    shots, energies, errors = np.transpose(rounds)
    points, blue, red = (shots.cumsum(), energies, errors), "#0072B2", _COLOURS["X"]
    label = "rounds" if final.unmitigated is None or ends_mitigated else "rounds, unmitigated"
    if len(rounds) > _MOST_BARS:
        axes.plot(*points[:2], ".", color=blue, alpha=0.25, markersize=4, label=label)
        points, label = _pooled(shots, energies, errors), "their means"
    style = {"markersize": 5, "elinewidth": 0.8, "linewidth": 1, "capsize": 2}
    axes.errorbar(*points, fmt="o-", color=blue, label=label, **style)
    energy, error = final.value, final.std_error
    axes.axhline(energy, color=red, linewidth=0.8, linestyle="--")
    axes.axhspan(energy - error, energy + error, color=red, alpha=0.15, linewidth=0)
    label = f"final energy, {_with_error(energy, error)}"
    axes.errorbar(total, energy, error, fmt="s", color=red, capsize=3, label=label)
    if final.unmitigated is not None:
        axes.plot(total, final.unmitigated, "s", color=red, fillstyle="none", label="unmitigated")
    # Rounds grow geometrically, and the final energy may take more shots than all of them.
    axes.set(xscale="log", xlim=(shots[0] / 1.5, 1.5 * total))
    axes.set(xlabel="shots spent", ylabel="measured energy ± standard error")
    axes.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 3) if total < 100 * shots[0] else (1,)))
    axes.xaxis.set_major_formatter(ticker.EngFormatter(sep=""))
    axes.xaxis.set_minor_formatter(ticker.NullFormatter())
    axes.ticklabel_format(axis="y", useOffset=False)
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper center", ncols=2 if final.unmitigated else 3, frameon=False)
    return figure, axes


def _pooled(shots: Array, energies: Array, errors: Array) -> tuple[Array, Array, Array]:
    """Average the rounds that lie close on the axis, each weighed by its shots."""
    spent = shots.cumsum()
    bins = np.floor(_MOST_BARS * np.log(spent[-1] / spent) / np.log(spent[-1] / spent[0]))
    groups = np.unique(-bins, return_inverse=True)[1]
    weights = shots / np.bincount(groups, shots)[groups]
    return (
        np.bincount(groups, weights * spent),
        np.bincount(groups, weights * energies),
        np.sqrt(np.bincount(groups, (weights * errors) ** 2)),
    )


def _with_error(value: float, error: float) -> str:
    """Round both at the error's second digit."""
    if not 1e-8 < error < 100:
        return f"{value:.6g} ± {error:.2g}"
    decimals = 1 - int(np.floor(np.log10(error)))
    return f"{value:.{decimals}f} ± {error:.{decimals}f}"


def _pyplot(caller: str) -> ModuleType:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(f"{caller} needs matplotlib. Install it with pip.") from error
    return pyplot


def _letters(setting: Setting) -> list[str]:
    """Return each wire's basis, where all words of the setting agree on one."""
    columns = ({*letters} - {"I"} for letters in zip(*setting.label.split(","), strict=True))
    return [letters.pop() if len(letters) == 1 else "•" for letters in columns]
