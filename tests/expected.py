"""Marks for tests in which only some cases, or some draws, give a certain warning."""

import pytest


def _allowing(start):
    return pytest.mark.filterwarnings(f"ignore:{start}:pycontrol_leqg.LEQGWarning")


may_be_singular = _allowing("The problem is singular")
may_cancel_the_disturbance = _allowing("The disturbance can be cancelled")
may_be_noise_free = _allowing("The data is noise-free")
may_cost_much = _allowing("The margins are costly")
may_not_be_certified = _allowing("The (certificate does not hold|controller is probably)")
may_split_the_log = _allowing("The log has")
may_have_findings = _allowing("The certificate holds")
