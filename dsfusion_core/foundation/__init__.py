"""What every part of the core stands on: the input error, seeds, compilation and spans of time."""
