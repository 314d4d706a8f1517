"""Random numbers that depend on the seed and on what the work is, never on where it runs."""

import hashlib

import numpy as np


def stable_hash(*identity: object) -> int:
    """A 63-bit hash that is the same in every process."""
    text = "\x1f".join(str(part) for part in identity).encode(errors="surrogatepass")
    return int.from_bytes(hashlib.blake2b(text, digest_size=8).digest()) >> 1


def generator(seed: int, *identity: object) -> np.random.Generator:
    return np.random.default_rng(stable_hash(seed, *identity))
