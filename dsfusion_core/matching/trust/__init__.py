"""How far to trust a match: its confidence, its prediction set, and whether it is of any known class."""
