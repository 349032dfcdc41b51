"""Public calls that judge a problem, a gain or a system, and return no controller.

They may use any part of `synthesis`, and nothing there depends on them.
"""
