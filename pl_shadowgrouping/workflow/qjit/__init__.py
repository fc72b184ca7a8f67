"""A decorated QNode inside qml.qjit: Catalyst compiles the program, and calls back for energies.

Only `scope.py` and `rules.py` use Catalyst's private names.
"""
