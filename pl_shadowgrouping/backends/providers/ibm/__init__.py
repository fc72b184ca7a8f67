"""IBM's devices, through pennylane-qiskit: qiskit.remote and qiskit.aer."""
