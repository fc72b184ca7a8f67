"""What every layer shares: packed bits, checks, threads, files and PennyLane's private names."""
