"""How templates or candidates are read."""

from collections.abc import Mapping, Sequence

from dsfusion_core.matching.shapes import is_colour_image, is_picture
from dsfusion_jobs.formats.account import Account, counted


def account_of_items(
    path: str,
    kind: str,
    count: int,
    shape: tuple[int, ...],
    label_counts: Mapping[str, int],
    remarks: Sequence[str] = (),
) -> Account:
    """``kind`` is the input's format in words, and ``shape`` that to which every item is brought."""
    described = " x ".join(f"{length:,}" for length in shape) + " values"
    if is_picture(shape):
        described = f"{shape[1]} x {shape[0]} pixels, {'in colour' if is_colour_image(shape) else 'grey'}"
    facts = {
        "format": kind,
        "items": f"{count:,}",
        "shape": described,
        "labels": counted(label_counts, "label"),
    }
    return Account(path, facts, remarks=list(remarks))
