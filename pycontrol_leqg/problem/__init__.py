"""Internal. What the user typed, as one validated and frozen problem."""
