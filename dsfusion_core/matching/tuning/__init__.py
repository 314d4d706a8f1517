"""Learn a ``Matcher`` from the templates alone, by holding sources out. Start at ``fitting.fit_matcher``."""
