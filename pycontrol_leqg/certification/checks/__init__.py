"""Checks on a log, for faults that would mislead any linear model of it.

Each check adds regressors to an ARX model with ample memory, and tests whether they matter.
"""
