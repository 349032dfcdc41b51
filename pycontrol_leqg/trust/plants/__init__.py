"""The plants that fit the data.

The richer model, the choice of its memory, the tests of its residuals and the draws round it belong
here. They know of no controller.
"""
