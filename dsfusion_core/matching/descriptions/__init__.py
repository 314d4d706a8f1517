"""Descriptions: the ways in which an array becomes the row of numbers that is correlated."""
