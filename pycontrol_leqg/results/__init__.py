"""Internal. What users get back: controllers, and the records that come with them."""
