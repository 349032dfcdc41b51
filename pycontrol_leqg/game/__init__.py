"""The zero-sum linear-quadratic game behind every design, and the check of its solutions.

The Riccati and Stein equations belong here, in balanced units with γ scaled to one. Nothing here
knows of python-control, or of the names and units of the user's signals.
"""
