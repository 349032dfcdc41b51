"""The C header that `to_c` writes.

The runner's equations as sparse rows, the C text for them, the self-test and the opening comment
belong here.
"""
