"""Late fusion: classifiers are fitted on each view, and their probabilities are combined."""
