"""Regressions on past samples (ARX).

The fit that designs use, the longer validation model that judges them, the tests of their
residuals and the plausible plants belong here. They know of no controller.
"""
