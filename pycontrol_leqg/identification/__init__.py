"""`identify`, the ARX model and the process model of a log, and the choice between them.

Both implement `LogModel`, and each draws its own plausible plants. Fitting needs no weights.
"""
