"""Correction by a twin: the same circuit at angles of 0, whose ideal state is a basis state."""
