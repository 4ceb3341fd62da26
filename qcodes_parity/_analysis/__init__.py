"""What a tracker's events say of the qubits: flips, rates, bursts and time windows."""
