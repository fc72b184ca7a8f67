"""The pictures of a plan and of a training run."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from .readout.settings import Setting
from .support.bits import Array

# Okabe and Ito's colours, which colour-blind readers can tell apart. "•" is an entangled wire.
_COLOURS = {"X": "#D55E00", "Y": "#F0E442", "Z": "#C9E3F5", "•": "#009E73"}
_LABELLED_ROWS, _LABELLED_WIRES = 40, 32
_CELL, _BARS = 0.27, 2.5  # inches


def draw_settings(
    settings: Sequence[Setting], shots: Array, wires: Sequence[Hashable]
) -> tuple[Any, Any]:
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
    axes.set_xticks(named, names, rotation=90 * (max(map(len, names)) > 2))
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
    rounds: Sequence[tuple[int, float, float]], final: tuple[int, float, float]
) -> tuple[Any, Any]:
    """Draw each round's shots, energy and standard error, and those of the whole run."""
    figure, axes = _pyplot("result.draw").subplots(figsize=(6.4, 4), layout="constrained")
    shots, energies, errors = np.transpose(rounds)
    total, energy, error = final
    style = {"markersize": 5 if len(rounds) < 30 else 2.5, "elinewidth": 0.6, "linewidth": 1}
    axes.errorbar(
        shots.cumsum(), energies, errors, fmt="o-", color="#0072B2", label="rounds", **style
    )
    axes.axhspan(energy - error, energy + error, color=_COLOURS["X"], alpha=0.15, linewidth=0)
    label = f"final energy, {energy:.6g} ± {error:.2g}"
    axes.errorbar(total, energy, error, fmt="s", color=_COLOURS["X"], capsize=3, label=label)
    axes.set(
        xlabel="shots spent", ylabel="measured energy ± standard error", xlim=(0, 1.05 * total)
    )
    axes.xaxis.set_major_formatter("{x:,.0f}")
    axes.locator_params(axis="x", nbins=5)
    axes.ticklabel_format(axis="y", useOffset=False)
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    return figure, axes


def _pyplot(caller: str) -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(f"{caller} needs matplotlib. Install it with pip.") from error
    return pyplot


def _letters(setting: Setting) -> list[str]:
    """Return each wire's basis, where all words of the setting agree on one."""
    columns = ({*letters} - {"I"} for letters in zip(*setting.label.split(","), strict=True))
    return [letters.pop() if len(letters) == 1 else "•" for letters in columns]
