"""The algorithms of Cui, Başar and Jiang, with a file for each of the paper's parts.

`dual_loop` has the two loops. They run on the oracle of `algorithm_1`, which has a model, or of
`algorithm_2`, which has data. `outer_loop` evaluates each gain exactly, and `lmi` finds a start.
A number in brackets is an equation of arXiv:2212.02072, whose D is our G. The code works in units
that make γ one.
"""
