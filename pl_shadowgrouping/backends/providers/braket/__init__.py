"""Amazon Braket's devices: braket.aws.qubit and braket.local.qubit."""
