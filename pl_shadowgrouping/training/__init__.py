"""Where to go next? A local model, a step, its shots and when to stop. Arrays in, arrays out."""
