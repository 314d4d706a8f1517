"""match on candidates that are unlike the templates. Parts: damage, new, handwriting, series.

The alphabets are simulated from the fonts below DSFUSION_FONTS (/usr/share/fonts by default). Greek and Cyrillic
letters, and the last three kinds of damage, played no part in choosing any constant.
"""

import io
import os
from collections.abc import Callable
from functools import cache
from pathlib import Path

import numpy as np
from fontTools.ttLib import TTFont
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage

from common import DATA, chars74k, choose, mnist
from dsfusion_core.matching import Matches, match_arrays, salt_and_pepper
from dsfusion_core.matching.matches import nearest_labels
from dsfusion_core.statistics.calibration import Reliability
from match_accuracy import Split, accuracies, by_font, real_splits

FONTS = Path(os.environ.get("DSFUSION_FONTS", "/usr/share/fonts"))
GREEK = "".join(chr(code) for code in range(0x3B1, 0x3CA) if code != 0x3C2)
CYRILLIC = "".join(map(chr, range(0x410, 0x428)))
SIDE = 32
TEMPLATE_FONTS = 150
RELATED_FONTS = (
    6  # files in a row, which are mostly styles of one family and so stay on one side of the split
)
SERIES = ("ArrowHead", "BasicMotions", "GunPoint", "OSULeaf", "PigCVP")


def rendered(alphabet: str) -> np.ndarray:
    """(fonts, letters, 32, 32), dark on white, from every font that has all the letters."""
    fonts = []
    for file in sorted(FONTS.rglob("*.[ot]tf")):
        codes = TTFont(file, lazy=True).getBestCmap() or {}
        if all(ord(letter) in codes for letter in alphabet):
            font = ImageFont.truetype(file, SIDE * 3 // 2)
            images = [Image.new("L", (2 * SIDE, 2 * SIDE), 255) for _ in alphabet]
            for image, letter in zip(images, alphabet, strict=True):
                ImageDraw.Draw(image).text((SIDE, SIDE), letter, 0, font, anchor="mm")
            fonts.append([np.asarray(image.reduce(2)) for image in images])
    runs = np.array_split(np.array(fonts), len(fonts) // RELATED_FONTS)
    return np.concatenate([runs[k] for k in np.random.default_rng(0).permutation(len(runs))])


@cache
def splits() -> dict[str, Split]:
    found = {}
    for name, alphabet in (("Greek", GREEK), ("Cyrillic", CYRILLIC)):
        fonts = rendered(alphabet)
        found[name] = by_font(fonts[:TEMPLATE_FONTS], fonts[TEMPLATE_FONTS:])
    real = real_splits()
    return found | {"MNIST": real["MNIST"], "Chars74K": real["Chars74K, last 216 fonts"]}


def each(
    change: Callable[[Image.Image, np.random.Generator], Image.Image],
) -> Callable[[np.ndarray], np.ndarray]:
    """A change to one picture, as a change to a stack."""

    def apply(images: np.ndarray) -> np.ndarray:
        random = np.random.default_rng(0)
        return np.stack([np.asarray(change(Image.fromarray(image), random)) for image in images])

    return apply


def moved(scale: tuple[float, float], shift: float, turn: float) -> Callable[[np.ndarray], np.ndarray]:
    def change(image: Image.Image, random: np.random.Generator) -> Image.Image:
        background = int(np.median(image))
        size = round(image.width * random.uniform(*scale))
        corner = (image.width - size) / 2 + image.width * random.uniform(-shift, shift, 2)
        canvas = Image.new("L", image.size, background)
        canvas.paste(image.resize((size, size), Image.Resampling.LANCZOS), tuple(corner.round().astype(int)))
        return canvas.rotate(random.uniform(-turn, turn), Image.Resampling.BILINEAR, fillcolor=background)

    return each(change)


def compressed(image: Image.Image, _: np.random.Generator) -> Image.Image:
    content = io.BytesIO()
    image.save(content, "JPEG", quality=5)
    return Image.open(content)


def rippled(images: np.ndarray) -> np.ndarray:
    """Each row slides sideways along a sine wave, by up to 1.5 pixels."""
    positions = np.indices(images.shape, float)
    phases = np.random.default_rng(0).uniform(0, 2 * np.pi, (len(images), 1, 1))
    positions[2] += 1.5 * np.sin(2 * np.pi * positions[1] / 10 + phases)
    return ndimage.map_coordinates(images, positions, order=1, mode="nearest")


DAMAGE: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "clean": lambda images: images,
    "shifted": moved((1, 1), 0.12, 0),
    "small": moved((0.55, 0.75), 0.12, 0),
    "turned": moved((1, 1), 0, 20),
    "inverted": lambda images: 255 - images,
    "60% noise": lambda images: salt_and_pepper(images, 0.6),
    "80% noise": lambda images: salt_and_pepper(images, 0.8),
    "JPEG": each(compressed),
    "smeared": lambda images: ndimage.uniform_filter1d(images, 6, axis=2),
    "rippled": rippled,
}


def scores(matches: Matches, truth: np.ndarray, rows: slice = slice(None)) -> str:
    """Right (and the nearest neighbour on the same description), calibration error, coverage of 95% sets."""
    is_right = matches.labels[rows] == truth
    rival = np.mean(nearest_labels(matches)[rows] == truth)
    error = Reliability.of(matches.confidence[rows], is_right).error
    covered = matches.prediction_sets()[rows][truth[:, None] == matches.frame].mean()
    return f"{100 * is_right.mean():.1f} ({100 * rival:.1f}), {error:.3f}, {100 * covered:.0f}"


def damage() -> None:
    table: dict[str, list[str]] = {kind: [] for kind in DAMAGE}
    for name, (templates, labels, candidates, truth) in splits().items():
        print(f"{name}: {len(truth):,} candidates")
        matches = match_arrays(
            templates, labels, np.concatenate([change(candidates) for change in DAMAGE.values()])
        )
        for k, kind in enumerate(DAMAGE):
            table[kind].append(scores(matches, truth, slice(k * len(truth), (k + 1) * len(truth))))
    for kind, cells in table.items():
        print(f"| {kind} | {' | '.join(cells)} |")


def new() -> None:
    """A third of the classes left out, in four draws: new ones called unknown, false alarms, new ones over 0.9."""
    for name, (templates, labels, candidates, truth) in splits().items():
        draws = []
        for seed in range(10, 14):
            left_out = np.random.default_rng(seed).permutation(labels.max() + 1)[
                : round((labels.max() + 1) / 3)
            ]
            kept = ~np.isin(labels, left_out)
            matches = match_arrays(templates[kept], labels[kept], candidates)
            is_new = np.isin(truth, left_out)
            is_unknown = matches.status == "unknown"
            draws.append(
                [
                    is_unknown[is_new].mean(),
                    is_unknown[~is_new].mean(),
                    np.mean(matches.confidence[is_new] > 0.9),
                ]
            )
        cells = [
            f"{np.mean(share):.1f} ({min(share):.1f} to {max(share):.1f})"
            for share in 100 * np.transpose(draws)
        ]
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


def handwriting() -> None:
    """Chars74K's fonts as templates for all of MNIST."""
    images, labels = mnist()
    fonts = chars74k()
    matches = match_arrays(*by_font(fonts, fonts)[:2], images)
    sure_and_wrong = np.mean((matches.labels != labels) & (matches.confidence > 0.9))
    print(f"{scores(matches, labels)}; wrong and over 0.9: {sure_and_wrong:.1%}")
    print(f"as in match_accuracy.py: {accuracies(*by_font(fonts, fonts)[:2], images, labels).round(1)}")


def series() -> None:
    shares_right = []
    for name in SERIES:
        train = np.load(DATA / "series" / f"{name}_train.npz")
        test = np.load(DATA / "series" / f"{name}_test.npz")
        matches = match_arrays(train["images"], train["labels"], test["images"])
        shares_right.append(np.mean(matches.labels == test["labels"]))
        print(f"| {name} | {scores(matches, test['labels'])} |", flush=True)
    print(f"mean {np.mean(shares_right):.2%}")


if __name__ == "__main__":
    choose({"damage": damage, "new": new, "handwriting": handwriting, "series": series})
