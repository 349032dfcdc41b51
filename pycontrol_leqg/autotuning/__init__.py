"""`autotune`: the quickest small controller that keeps its margins, with nothing to choose.

A task is what it tunes for, and a form is a kind of controller with a few parameters. The scores of
a loop, and the search that turns the parameters, belong here too.
"""
