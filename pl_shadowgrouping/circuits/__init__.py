"""What does the circuit tell? What its gates can do, what they conserve, and what is to be run."""
