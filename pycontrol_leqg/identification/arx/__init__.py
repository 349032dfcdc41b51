"""The plants that fit the data.

The validation model, the choice of its memory, the tests of its residuals and the plant samples
round it belong here. They know of no controller.
"""
