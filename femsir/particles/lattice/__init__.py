"""The mesh engine: individuals who hop between the nodes of the order-1 mesh, as an exact Markov chain.

`engine` prepares the runs, from the model's events (`binding`, `rules`, `functions`), its motion (`hops`, `aliases`)
and its kernels (`neighbourhoods`, `pairs`). `event_loop` is the compiled core, which changes a `state`. It draws
`proposals` by the `classes` of their rates, at the `bounds` that hold while the head counts stay in their `windows`,
and `thinning` accepts or rejects each. `rosters` knows who is where, among those with memory.

An *entry* is one density row at one node, numbered ``node * rows + row``.
"""
