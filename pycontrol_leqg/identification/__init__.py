"""A model from a log, for a user to read.

`identify` and its result belong here, with the reduced model with lags that it falls back on.
"""
