"""The likelihood of the data, by an assumed-density Kalman filter.

`schedule` puts the tables' rows in order of time. Between rows `moments` advances the state's mean and covariance, and
at a row `updates` conditions them on the counts. `passes` takes one pass through the schedule.
"""
