"""The picture of a plan."""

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
    try:
        from matplotlib import colors, patches, pyplot, ticker
    except ImportError as error:
        raise ImportError("plan.draw needs matplotlib. Install it with pip.") from error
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


def _letters(setting: Setting) -> list[str]:
    """Return each wire's basis, where all words of the setting agree on one."""
    columns = ({*letters} - {"I"} for letters in zip(*setting.label.split(","), strict=True))
    return [letters.pop() if len(letters) == 1 else "•" for letters in columns]
