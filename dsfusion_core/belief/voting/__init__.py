"""From votes to mass functions, with each source's reliability learned from how the sources agree.

The model is that of Dawid and Skene (1979), with shrinkage and with allowances for dependence. Where to read:

- ``vocabulary`` and ``ballots``: from rows of text to each item's votes.
- ``learning``: the course of it all. Each step is one sum over the items, so it runs on Spark as it does in memory.
- ``model`` weighs the votes, ``counts`` counts each source's answers against the result, and ``confusions`` and
  ``one_label`` turn those counts into reliabilities.
- ``copies`` and ``difficulty``: the two kinds of dependence.
- ``calibration``: confidence and prediction sets. ``masses``: each vote as a mass function.
- ``standing`` and ``review``: what to do next. ``tables``: all of it on pandas.
"""
