"""State feedback from the Riccati equation, for `leqg` and `finite_horizon`.

The tests of the assumptions behind it, and the errors that name a failed one, belong here too.
"""
