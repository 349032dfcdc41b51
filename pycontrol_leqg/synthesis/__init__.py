"""The designs from a model, with a folder for each way of finding a checked controller.

Each folder imports only from those after it: `uncertain`, `tuning`, `output`, `iteration`, `state`,
`search`. The public calls that choose among them are the modules here.
"""
