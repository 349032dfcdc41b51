"""The process model: a few poles and a dead time from each control to each signal.

Its fit to a log, the model of its noise, and the other models that fit belong here. They know of no
controller. Time is in rows.
"""
