"""Internal. Design and analysis from a model. The public names are in `pycontrol_leqg`."""
