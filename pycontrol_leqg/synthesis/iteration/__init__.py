"""The parts that the policy iterations share with `policy_gradient`.

That is an admissible gain to start from, and the recorder that makes a `History`.
"""
