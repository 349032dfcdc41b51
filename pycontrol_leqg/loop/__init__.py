"""A feedback loop: closing it, its stability, its response, its peaks, its margins and its steps.

A loop is closed in one of two ways. In state space it is exact, and that is what the check uses.
On frequency responses it takes a stack of plants, dead times and measured responses.
"""
