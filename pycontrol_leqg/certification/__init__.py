"""Whether the data supports a controller.

The checks on a log, the loops round the plausible plants and the certificate belong here. They
judge any linear controller, however it was found.
"""
