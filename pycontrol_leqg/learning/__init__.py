"""Internal. Design from data. The public names are in `pycontrol_leqg`."""
