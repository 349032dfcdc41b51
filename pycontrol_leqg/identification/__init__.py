"""From a log to a model: `identify`, and the choice between the ARX model and the process model.

Both implement `LogModel`, and each draws its own plausible plants. Fitting needs no weights.
"""
