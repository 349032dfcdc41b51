"""Data in, a controller out: `learn_from_data`, and `hinf_initial_gain`, which takes data too.

The fits of the design's own model belong here, with Algorithm 2 and the robust redesign.
"""
