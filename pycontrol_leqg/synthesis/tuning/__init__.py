"""Designs that descend the cost over a controller's free entries: `policy_gradient`.

A design whose controller has a fixed structure belongs here, as an objective for the one descent.
"""
