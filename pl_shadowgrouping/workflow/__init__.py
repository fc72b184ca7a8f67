"""How does PennyLane call us? The two stages, bare tapes, and whole QNodes with error bars."""
