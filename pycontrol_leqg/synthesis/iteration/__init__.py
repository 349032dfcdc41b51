"""The paper's policy iterations: `leqg_policy_iteration` and `dual_loop`.

The one dual loop belongs here, with its options, its history and the gains that it starts from.
"""
