"""Reading logs: from a file or a table to evenly spaced signals.

It finds out how a log was saved, and refuses what is ambiguous.
"""
