"""What the user says: compartments, transitions, kernels and expressions."""
