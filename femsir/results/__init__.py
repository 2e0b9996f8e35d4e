"""What all results share: tables with labelled axes, for pandas, xarray, CSV files and a notebook's summary.

A result derives from `base.Result` and lists its tables. pandas and xarray are imported only when they are used.
"""
