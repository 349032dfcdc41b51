"""Internal. Matrix kernels: arrays in, arrays out, and nothing of python-control.

Loops use NumPy alone. SciPy and slycot each bring their own BLAS, and the thread pools of two
of them slow each other down.
"""
