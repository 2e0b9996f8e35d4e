"""What the user says: compartments, transitions, kernels, laws and the settings of a run.

These are plain, frozen records. `femsir.compiled` checks them against each other and binds them to a mesh.
"""
