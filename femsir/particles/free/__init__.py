"""The free engine: individuals at continuous positions, simulated exactly by thinning.

`engine` makes runs of any model that `refusals` allows, and `observer` measures them. `channels` and `bounds` prepare
the `rules` that all runs share, and `state` is one run's own. The compiled core is `event_loop`, which takes
`proposals`, finds `partners` in `cell_lists`, and follows the `totals` that rates read. `motion` moves people.
"""
