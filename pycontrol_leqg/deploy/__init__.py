"""The parts that a finished controller needs to run on a real plant.

The runner, set points, anti-windup and the controller file belong here. They work on matrices, so
they serve designed, learned and loaded controllers alike.
"""
