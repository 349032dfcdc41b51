"""A model in, a checked controller out, with a folder for each way of finding one.

Each folder imports only from those after it: `tuning`, `output`, `iteration`, `state`, `search`.
"""
