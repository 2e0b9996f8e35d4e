"""The mesh engine: individuals who hop between the nodes of the order-1 mesh, as an exact Markov chain.

`engine` prepares a run, and `event_loop` is its compiled core.
"""
