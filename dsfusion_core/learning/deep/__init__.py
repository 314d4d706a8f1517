"""Features learned by a deep network (Li 2015, chapters 5 and 6)."""
