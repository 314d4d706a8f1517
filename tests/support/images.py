"""Images for tests: simulated glyphs, and the real sets."""

import gzip
import io
import zipfile

import numpy as np
from PIL import Image
from scipy.ndimage import gaussian_filter


def glyphs(sources, classes=3, seed=0, side=12, noise=0.3):
    """Simulated images, source by source, with their labels. Every seed varies the same class shapes."""
    shapes = gaussian_filter(np.random.default_rng(99).normal(size=(classes, side, side)), (0, 1, 1))
    shapes /= shapes.std()
    labels = np.tile(np.arange(classes), sources)
    images = shapes[labels] + noise * np.random.default_rng(seed).normal(size=(len(labels), side, side))
    return (128 + 35 * images).clip(0, 255).astype(np.uint8), np.array([chr(97 + k) for k in labels])


def save_images(folder, images, names):
    for image, name in zip(images, names, strict=True):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(image).save(folder / name)
    return folder


def save_npz(path, images, labels=None, **others):
    np.savez(path, images=images, **({} if labels is None else {"labels": labels}), **others)
    return path


def mnist(data):
    images = gzip.decompress((data / "mnist/t10k-images-idx3-ubyte.gz").read_bytes())
    labels = gzip.decompress((data / "mnist/t10k-labels-idx1-ubyte.gz").read_bytes())
    return np.frombuffer(images[16:], np.uint8).reshape(-1, 28, 28), np.frombuffer(labels[8:], np.uint8)


def chars74k(data):
    """Font by font."""
    with zipfile.ZipFile(data / "chars74k_digits.zip") as archive:
        names = sorted((n for n in archive.namelist() if n.endswith(".png")), key=lambda n: (n[-9:], n))
        images = [np.asarray(Image.open(io.BytesIO(archive.read(name))).convert("L")) for name in names]
    return np.stack(images), np.arange(len(names)) % 10
