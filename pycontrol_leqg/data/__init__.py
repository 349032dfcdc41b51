"""Internal. Recorded signals: loading them, simulating them, and reading them in one pass."""
