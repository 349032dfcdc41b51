"""Internal. Whether the data supports a controller."""
