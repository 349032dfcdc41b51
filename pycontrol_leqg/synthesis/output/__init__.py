"""Output feedback, as a control game and an estimation game: `output_feedback`.

The regularization of singular problems and the reduction of a controller's order belong here too.
"""
