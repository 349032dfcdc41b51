"""Other accounts of a log than the fitted model's, and whether the log rules them out.

The rule is that the plausible plants include every account that it does not. `rule` applies it, and
each other module tests one account.
"""
