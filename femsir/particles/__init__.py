"""Individual-based runs. Nothing here uses the limit, so that agreement with it is evidence.

`result` has `simulate`, and `ensemble` shares its runs among the workers. A run is made by one of three engines:
`free` (continuous positions), `lattice` (hops between the mesh's nodes) or `leap` (the same, in time steps).

The first two are exact, and work by thinning: they propose events at a bound on the rate, and accept each with the
ratio of the true rate to the bound. They share `engine`, the bounds in `envelopes`, the draws in `buckets` and
`contacts`, and the durations and infection ages in `marks`, `timetable` and `event_queue`.
"""
