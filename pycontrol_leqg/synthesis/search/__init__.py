"""The one search for γ∞, the smallest feasible bound, with the lower bounds that start it.

A kind of design takes part by subclassing `gamma_search.Search`. No other folder bisects on γ.
"""
