"""Images for tests: simulated glyphs, and the real sets."""

import gzip
import io
import zipfile
from pathlib import Path

import matplotlib
import numpy as np
from PIL import Image, ImageDraw, ImageFont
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


def letters(alphabet, copies=2, seed=0, side=28):
    """Simulated letters, dark on white, source by source: Matplotlib's DejaVu fonts, each bent a little."""
    folder = Path(matplotlib.get_data_path(), "fonts", "ttf")
    files = [file for file in sorted(folder.glob("DejaVu*.ttf")) if "Display" not in file.name]
    random = np.random.default_rng(seed)
    images = []
    for file in random.permutation(files * copies):
        font = ImageFont.truetype(file, side * 3 // 2)
        for letter in alphabet:
            image = Image.new("L", (2 * side, 2 * side), 255)
            ImageDraw.Draw(image).text((side, side), letter, 0, font, anchor="mm")
            corners = np.array([0, 0, 0, 1, 1, 1, 1, 0]) * 2 * side + random.normal(0, side / 16, 8)
            bent = image.transform(
                image.size, Image.Transform.QUAD, corners, Image.Resampling.BILINEAR, fillcolor=255
            )
            images.append(np.asarray(bent.reduce(2)))
    return np.stack(images), np.tile(list(alphabet), len(files) * copies)


def moved(images, turn=0, scale=(1, 1), shift=0):
    """Each turned, scaled and shifted at random by Pillow, which the product does not use for this."""
    random = np.random.default_rng(0)
    side = images.shape[1]
    changed = []
    for image in images:
        background = int(image[0, 0])
        size = round(side * random.uniform(*scale))
        small = Image.fromarray(image).resize((size, size), Image.Resampling.LANCZOS)
        canvas = Image.new("L", (side, side), background)
        canvas.paste(
            small, tuple(((side - size) / 2 + side * random.uniform(-shift, shift, 2)).round().astype(int))
        )
        changed.append(
            canvas.rotate(random.uniform(-turn, turn), Image.Resampling.BILINEAR, fillcolor=background)
        )
    return np.stack(changed)


def waves(count, seed=0, length=96, lengths=None):
    """Simulated series: a bump, two bumps or a ramp, anywhere in time and of any width."""
    random = np.random.default_rng(seed)
    series = []
    for k in range(3 * count):
        time = np.linspace(0, 1, length if lengths is None else random.integers(*lengths))
        at = (time - random.uniform(0.3, 0.7)) / random.uniform(0.05, 0.08)
        shapes = (np.exp(-(at**2) / 2), np.exp(-4 * (abs(at) - 1.5) ** 2), (at + 2) / 4 * (abs(at) < 2))
        series.append(shapes[k % 3] + 0.02 * random.normal(size=len(time)))
    return (np.stack(series) if lengths is None else series), np.tile(["bump", "pair", "ramp"], count)
