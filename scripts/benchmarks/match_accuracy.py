"""Accuracy of match beside rivals that get the same preprocessing. Parts: noise, fonts, others, trust."""

from pathlib import Path

import matplotlib
import numpy as np
from PIL import Image, ImageDraw, ImageFont
from sklearn.neighbors import KNeighborsClassifier
from sklearn.svm import SVC

from common import DATA, chars74k, choose, mnist
from dsfusion_core.matching import match_arrays, salt_and_pepper
from dsfusion_core.matching.arrays import fit_templates, match_candidates
from dsfusion_core.matching.correlation import standardise
from dsfusion_core.matching.invariance import Invariance
from dsfusion_core.matching.matches import DEFAULT_FALSE_ALARMS, nearest_labels
from dsfusion_core.statistics.calibration import Reliability

Split = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


def accuracies(
    templates: np.ndarray, labels: np.ndarray, candidates: np.ndarray, truth: np.ndarray
) -> np.ndarray:
    """Percent right for: the nearest neighbour and paper, on the raw values; then the nearest neighbour, an SVM
    with scikit-learn's defaults, and auto, all on auto's description.
    """
    raw_nearest = KNeighborsClassifier(1, metric="cosine").fit(standardise(templates), labels)
    paper = match_arrays(templates, labels, candidates, method="paper")

    library, matcher = fit_templates(templates, labels, None, "auto", 0, Invariance(), None)
    auto = match_candidates(library, matcher, candidates, DEFAULT_FALSE_ALARMS)
    described = [library.described(view.description) for view in matcher.main.views]
    known = np.hstack([standardise(sources.templates) for sources in described])
    unknown = np.hstack([standardise(rows) for rows in matcher.main.describe(candidates)])
    svm = SVC().fit(known, library.frame[described[0].classes])

    found = [
        raw_nearest.predict(standardise(candidates)),
        paper.labels,
        nearest_labels(auto),
        svm.predict(unknown),
        auto.labels,
    ]
    return 100 * np.mean(np.array(found) == truth, axis=1)


def show(name: str, scores: np.ndarray) -> None:
    print(f"| {name} | " + " | ".join(f"{score:.1f}" for score in scores) + " |", flush=True)


def by_font(known: np.ndarray, unknown: np.ndarray) -> Split:
    """From two arrays of (fonts, classes, height, width)."""
    (a, b), classes = (part.reshape(-1, *part.shape[2:]) for part in (known, unknown)), known.shape[1]
    return a, np.arange(len(a)) % classes, b, np.arange(len(b)) % classes


def real_splits() -> dict[str, Split]:
    images, labels = mnist()
    fonts = chars74k()
    shuffled = np.random.default_rng(0).permutation(fonts)
    return {
        "MNIST": (images[:8000], labels[:8000], images[8000:], labels[8000:]),
        "Chars74K, last 216 fonts": by_font(fonts[:800], fonts[800:]),
        "Chars74K, 216 random fonts": by_font(shuffled[:800], shuffled[800:]),
    }


def noise() -> None:
    splits = real_splits()
    for name in ("MNIST", "Chars74K, last 216 fonts"):
        templates, *rest = splits[name]
        for density in (0, 0.5, 0.7):
            draws = [
                accuracies(salt_and_pepper(templates, density, seed), *rest)
                for seed in range(3 if density else 1)
            ]
            show(f"{name} | {density:.0%}", np.mean(draws, axis=0))


def fonts() -> None:
    every = chars74k()
    draws = (np.random.default_rng(seed).permutation(every) for seed in range(20))
    show("15 fonts", np.mean([accuracies(*by_font(drawn[:15], drawn[15:215])) for drawn in draws], axis=0))


def rendered(alphabet: str, copies: int) -> np.ndarray:
    """Simulated: (sources, classes, 32, 32) glyphs in Matplotlib's DejaVu fonts, turned, scaled and moved."""
    files = sorted(Path(matplotlib.get_data_path(), "fonts", "ttf").glob("DejaVu*.ttf"))
    random, images = np.random.default_rng(0), []
    for file in [file for file in files if "Display" not in file.name] * copies:
        for glyph in alphabet:
            image, font = (
                Image.new("L", (32, 32), 255),
                ImageFont.truetype(file, int(random.integers(20, 26))),
            )
            ImageDraw.Draw(image).text(tuple(16 + random.uniform(-1.5, 1.5, 2)), glyph, 0, font, anchor="mm")
            images.append(
                np.asarray(image.rotate(random.normal(0, 6), Image.Resampling.BILINEAR, fillcolor=255))
            )
    return random.permutation(np.reshape(images, (-1, len(alphabet), 32, 32)))


def others() -> None:
    alphabets = {
        "3 Latin letters": "ceo",
        "24 Greek letters": "".join(chr(code) for code in range(0x3B1, 0x3CA) if code != 0x3C2),
        "64 Cyrillic letters": "".join(map(chr, range(0x410, 0x450))),
    }
    for name, alphabet in alphabets.items():
        glyphs = rendered(alphabet, 10)
        for sources, density in ((5, 0), (80, 0), (80, 0.5)):
            templates, *rest = by_font(glyphs[:sources], glyphs[80:])
            show(
                f"{name} | {sources} | {density:.0%}", accuracies(salt_and_pepper(templates, density), *rest)
            )
    for view in ("fac", "fou", "kar", "mor", "pix", "zer"):
        table = np.loadtxt(DATA / "tables" / "mfeat" / f"mfeat-{view}.csv", delimiter=",", skiprows=1)
        known, unknown = table[::2], table[1::2]
        show(
            f"mfeat-{view} | 100 | 0%",
            accuracies(known[:, :-1], known[:, -1], unknown[:, :-1], unknown[:, -1]),
        )


def trust() -> None:
    """Calibration error of belief and of confidence; coverage and mean size of the 95% sets."""
    for name, (templates, labels, candidates, truth) in real_splits().items():
        for method in ("auto", "paper"):
            held_out = match_arrays(templates, labels, candidates, method=method), truth
            known, unknown = np.array_split(np.random.default_rng(0).permutation(len(truth)), 2)
            calibration = candidates[known], truth[known]
            given = (
                match_arrays(templates, labels, candidates[unknown], method=method, calibration=calibration),
                truth[unknown],
            )
            for source, (found, true) in (("templates", held_out), ("half the candidates", given)):
                errors = (
                    Reliability.of(stated, found.labels == true).error
                    for stated in (found.belief, found.confidence)
                )
                sets = found.prediction_sets(0.95)
                covered = sets[np.arange(len(true)), true].mean()
                figures = " | ".join(
                    [*(f"{error:.3f}" for error in errors), f"{covered:.1%}", f"{sets.sum(1).mean():.2f}"]
                )
                print(f"| {name} | {method} | {source} | {figures} |", flush=True)


if __name__ == "__main__":
    choose({"noise": noise, "fonts": fonts, "others": others, "trust": trust})
