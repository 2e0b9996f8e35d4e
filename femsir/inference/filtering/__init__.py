"""The likelihood of the data, by an assumed-density Kalman filter.

`schedule` puts the tables' rows in order of time. Between rows the state's mean and covariance follow the equations in
`moments`, by `stepping`, and at a row `updates` conditions them on the counts. `passes` goes through the schedule.
"""
