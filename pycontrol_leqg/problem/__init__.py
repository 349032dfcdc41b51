"""The user's statement, as one validated and frozen problem.

Parsing of keywords, signal names, units and the loop that a controller closes belong here. Nothing
here searches for a controller.
"""
