"""Naive Adaptive Probabilistic Sensor fusion (Napoli 2018, chapter 7)."""
