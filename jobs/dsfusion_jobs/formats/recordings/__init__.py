"""Recordings: finding them, reading their formats, and cutting them into pieces."""
