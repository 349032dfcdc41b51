"""`autotune`: the quickest small controller that keeps its margins, with nothing to choose.

A rig is what it tunes for, and a form is a kind of controller with a few knobs. The scores of a
loop, and the search that turns the knobs, belong here too.
"""
