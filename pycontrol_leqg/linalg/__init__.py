"""Internal. Matrix kernels: arrays in, arrays out, and nothing of python-control.

SciPy and slycot each bring their own BLAS, and the thread pools of two of them slow each other
down. So loops use NumPy alone, except on matrices too small for any of them to start a thread.
"""
