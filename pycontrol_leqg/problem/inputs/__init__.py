"""The user's arguments, checked and turned into plain arrays and numbers.

Nothing here knows of a problem as a whole.
"""
