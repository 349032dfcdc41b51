"""The certificate, which says whether a log supports a controller.

The loops on the plausible plants belong here, and the checks on a log in `checks`. The certificate
judges any linear controller, however it was found.
"""
