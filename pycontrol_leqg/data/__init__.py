"""Recorded signals: loading them, simulating them, and reading them in one pass.

Tables, clocks and streams belong here. Nothing here fits a model for design.
"""
