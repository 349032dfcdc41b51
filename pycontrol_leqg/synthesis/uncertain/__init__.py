"""Designs for a model that is wrong in a stated way: margins, several plants, unmodelled dynamics.

What chooses the starts and the plants for `tuning`, and what proves a demand impossible, belongs
here.
"""
