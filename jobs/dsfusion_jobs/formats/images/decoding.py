"""Image files as the picture that a viewer shows."""

import io
import warnings

import numpy as np
from PIL import Image, ImageOps

from dsfusion_core import InputError
from dsfusion_jobs.formats.images.arrays import NPY_MAGIC, array_stream
from dsfusion_jobs.formats.images.pages import pages_of

# Bounds on the memory that one image may take. Both chosen by hand.
MOST_PIXELS = 120_000_000
MOST_FILE_BYTES = 1 << 30
ENDINGS = (
    ".png",
    ".jpg",
    ".jpeg",
    ".jfif",
    ".jpe",
    ".tif",
    ".tiff",
    ".bmp",
    ".gif",
    ".webp",
    ".pgm",
    ".ppm",
    ".pbm",
    ".npy",
)
_FORMATS = ("PNG", "JPEG", "TIFF", "BMP", "GIF", "WEBP", "PPM")
_WHITE_16_BIT = 65535
_LEVELS_16_PER_8_BIT = 257  # 65535 / 255


def _levels(image: Image.Image, in_colour: bool) -> np.ndarray:
    """The pixels, with white behind anything that is transparent."""
    if image.mode.startswith(("I", "F")):  # 16-bit or floating-point values, which Pillow would clip at 255
        values = np.asarray(image).astype(np.float32)
        transparent_level = image.info.get("transparency")
        if isinstance(transparent_level, int):
            values[values == transparent_level] = _WHITE_16_BIT
        return values if image.mode == "F" else values / _LEVELS_16_PER_8_BIT
    if image.has_transparency_data:
        image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    return np.asarray(image.convert("RGB" if in_colour else "L"))


def decode(content: bytes, where: str, in_colour: bool = False) -> np.ndarray:
    """An image, upright and on white, from 0 to 255; or the array in an NPY file.

    An image is (height, width) in grey. With ``in_colour``, one of 8 bits is (height, width, 3).
    """
    if content.startswith(NPY_MAGIC):
        return array_stream(io.BytesIO(content), where).whole()
    try:
        with (
            warnings.catch_warnings(action="ignore"),
            Image.open(io.BytesIO(content), formats=_FORMATS) as image,
        ):
            n_pages = len(pages_of(image))
            if n_pages == 1 and image.width * image.height <= MOST_PIXELS:
                ImageOps.exif_transpose(image, in_place=True)
                return _levels(image, in_colour)
    except Image.DecompressionBombError:
        n_pages = 1  # Pillow's own limit is above ours
    except Image.UnidentifiedImageError:
        raise InputError(f"{where} is not a readable image. Save it again as PNG, or remove it.") from None
    except (OSError, ValueError, SyntaxError, EOFError) as error:
        raise InputError(f"{where} is a damaged image ({error}). Save it again, or remove it.") from None
    if n_pages > 1:
        raise InputError(
            f"{where} holds {n_pages:,} pages or frames. Give it by itself, or save each as a file."
        )
    raise InputError(f"{where} has more than {MOST_PIXELS:,} pixels, which is the limit. Shrink it.")
