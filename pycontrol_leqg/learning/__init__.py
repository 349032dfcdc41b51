"""The designs from data: `learn_from_data`, and `hinf_initial_gain`, which takes data too.

The robust redesign belongs here, with the advice that follows a certificate that does not hold.
"""
