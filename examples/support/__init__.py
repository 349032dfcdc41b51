"""What the examples share. Nothing here is meant to be run."""
