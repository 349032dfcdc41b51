"""The results that users get: the controllers, and the records that come with them.

A result is complete when it is made. It may compute a norm or a plot on request, but never designs.
"""
