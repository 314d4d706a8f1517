"""Committees of single-subject members, fitted to a new person (Li 2015, chapter 4)."""
