"""MiniRocket (Dempster, Schmidt and Webb 2021), the rival on series. It needs ``pip install aeon``."""

import numpy as np


def minirocket_accuracy(train: np.ndarray, labels: np.ndarray, test: np.ndarray, truth: np.ndarray) -> float:
    """The share of ``test`` that aeon's MiniRocket classifier labels rightly, with its default settings.

    The series are (n_series, n_samples) or (n_series, n_channels, n_samples), of one length and with no NaN.
    """
    from aeon.classification.convolution_based import MiniRocketClassifier

    def with_channels(series: np.ndarray) -> np.ndarray:
        return series.reshape(len(series), -1, series.shape[-1]).astype(np.float64)

    classifier = MiniRocketClassifier(random_state=0).fit(with_channels(train), labels)
    return float(np.mean(classifier.predict(with_channels(test)) == truth))
