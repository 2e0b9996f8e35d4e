"""A model bound to a mesh: the layout of its state, its events, its motion and its observation operators.

Every view reads a `compiled_model.CompiledModel`, and none reads the user's description.
"""
