"""Template matching as a classifier."""
