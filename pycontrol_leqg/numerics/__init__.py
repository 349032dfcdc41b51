"""Numerical routines that know nothing of control design: arrays in, arrays out.

Balancing, extended precision, minimal realizations, descent and regression belong here.

SciPy and slycot each bring their own BLAS, and the thread pools of two of them slow each other
down. So loops use NumPy alone, except on matrices too small for any of them to start a thread.
"""
