"""Whether the data supports a controller.

The tests of a fit's residuals, the richer model, the plausible plants and the certificate belong
here. They judge any linear controller, however it was found.
"""
