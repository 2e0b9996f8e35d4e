"""The free engine: individuals at continuous positions.

`engine` prepares a run, and `event_loop` is its compiled core.
"""
