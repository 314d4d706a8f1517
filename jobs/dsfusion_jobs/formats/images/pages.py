"""Image files that hold several pictures: the pages of a TIFF stack, or the frames of an animation."""

import io
import warnings
from collections.abc import Iterator
from contextlib import suppress
from typing import IO

from PIL import Image, ImageOps, ImageSequence

from dsfusion_core import InputError

STACK_ENDINGS = (".tif", ".tiff", ".gif", ".webp")
_STACK_FORMATS = ("TIFF", "GIF", "WEBP")  # a JPEG's further pictures are its previews
_SUBFILE_TYPE = 254  # the tag in which TIFF marks a thumbnail or a level of a pyramid (1), and a mask (4)
_NO_PAGE = 0b101


def pages_of(image: Image.Image) -> list[int]:
    """The numbers of the frames that are pictures in their own right."""
    if image.format not in _STACK_FORMATS or not getattr(image, "is_animated", False):
        return [0]
    if image.format != "TIFF":
        return list(range(getattr(image, "n_frames", 1)))
    frames = enumerate(ImageSequence.Iterator(image))
    pages = [number for number, frame in frames if not frame.getexif().get(_SUBFILE_TYPE, 0) & _NO_PAGE]
    image.seek(pages[0] if pages else 0)
    return pages or [0]


def list_pages(stream: IO[bytes]) -> list[int]:
    """From the headers alone. A file that does not open counts as one page, and is refused when it is decoded."""
    faults = (OSError, ValueError, SyntaxError, EOFError, TypeError, Image.DecompressionBombError)
    with (
        suppress(*faults),
        warnings.catch_warnings(action="ignore"),
        Image.open(stream, formats=_STACK_FORMATS) as image,
    ):
        return pages_of(image)
    return [0]


def split_pages(content: bytes, pages: list[int], where: str, most_pixels: int) -> Iterator[bytes]:
    """Each of those pages, upright, as a TIFF file of its own."""
    try:
        with (
            warnings.catch_warnings(action="ignore"),
            Image.open(io.BytesIO(content), formats=_STACK_FORMATS) as image,
        ):
            for page in pages:
                image.seek(page)
                if image.width * image.height > most_pixels:
                    raise InputError(
                        f"{where} has a page of more than {most_pixels:,} pixels, which is the limit."
                    )
                upright = ImageOps.exif_transpose(image)
                alone = io.BytesIO()
                (upright.convert("RGBA") if upright.has_transparency_data else upright).save(
                    alone, "TIFF", compression="raw"
                )
                yield alone.getvalue()
    except InputError:
        raise
    except (OSError, ValueError, SyntaxError, EOFError, Image.DecompressionBombError) as error:
        raise InputError(
            f"{where} is a damaged stack of images ({error}). Save it again, or remove it."
        ) from None
