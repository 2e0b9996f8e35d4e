"""The files of sensitivities, fits and forecasts.

Users get tables. Fits and forecasts also get an archive of all their arrays, from which `load_results` reads them.
"""
