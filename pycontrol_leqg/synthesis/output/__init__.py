"""Output feedback, as a control game and an estimation game, for `output_feedback`.

The regularization of singular problems and the truncation of a controller belong here too.
"""
