"""What real qubits do and Stim cannot sample: leakage, uneven read-out, and points in the IQ plane."""
