"""How does PennyLane call us? The two stages, bare tapes, and tracing whole QNodes."""
