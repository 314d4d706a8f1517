"""Votes, probabilities and truth, on their way to mass functions.

``layouts`` reads a table's rows, ``shares`` gathers each item's on one executor, ``fusion`` learns from them there and
fuses them with any other evidence, and ``report`` draws what was learned. The mathematics is in
``dsfusion_core.belief.voting``.
"""
