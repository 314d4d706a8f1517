"""Random numbers that depend on the seed and on what the work is, never on where it runs."""

import hashlib

import numpy as np

_SEPARATOR = "\x1f"  # ASCII's unit separator, which keeps ("ab", "c") apart from ("a", "bc")


def stable_hash(*identity: object) -> int:
    """A hash of the parts' text that is the same in every process, unlike ``hash``.

    Saved evidence states hold these values, so the method cannot change.
    """
    text = _SEPARATOR.join(str(part) for part in identity)
    digest = hashlib.blake2b(text.encode(errors="surrogatepass"), digest_size=8).digest()
    return int.from_bytes(digest) >> 1  # 63 bits fit an int64


def generator(seed: int, *identity: object) -> np.random.Generator:
    """The random numbers of one piece of work, as in ``generator(seed, "noise", record, trial)``."""
    return np.random.default_rng(stable_hash(seed, *identity))
