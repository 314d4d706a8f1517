import io
import struct
import zlib

import numpy as np
import pytest
from PIL import Image

from dsfusion_core import InputError
from dsfusion_jobs.formats.images.decoding import decode
from dsfusion_jobs.formats.images.form import ArrayForm

GREY = np.add.outer(np.arange(8) * 20, np.arange(12) * 8).astype(np.uint8)


def saved(image, kind="PNG", **options):
    content = io.BytesIO()
    image.save(content, kind, **options)
    return content.getvalue()


def turned():
    exif = Image.Exif()
    exif[0x0112] = 6  # a viewer turns it clockwise
    return saved(Image.fromarray(np.rot90(GREY)), "JPEG", exif=exif, quality=100)


def shuffled_palette():
    image = Image.fromarray(255 - GREY).convert("P")
    image.putpalette([255 - k for k in range(256) for _ in range(3)])
    return saved(image)


@pytest.mark.parametrize(
    "content",
    [
        *(saved(Image.fromarray(GREY), kind) for kind in ("PNG", "TIFF", "BMP")),
        saved(Image.fromarray(GREY).convert("RGB"), "JPEG", quality=100),
        *(saved(Image.fromarray(GREY.astype(np.uint16) * 257), kind) for kind in ("PNG", "TIFF")),
        saved(Image.fromarray(np.dstack([0 * GREY] * 3 + [255 - GREY]))),
        shuffled_palette(),
        turned(),
    ],
    ids=["png", "tiff", "bmp", "rgb jpeg", "16-bit png", "16-bit tiff", "ink on glass", "palette", "exif"],
)
def test_decodes_what_a_viewer_shows(content):
    np.testing.assert_allclose(decode(content, "x").astype(float), GREY, atol=1)


def test_too_many_pixels_are_refused_from_the_header():
    content = saved(Image.fromarray(GREY))
    header = b"IHDR" + struct.pack(">II", 12_000, 12_000) + content[24:29]
    with pytest.raises(InputError, match="120,000,000 pixels"):
        decode(content[:12] + header + struct.pack(">I", zlib.crc32(header)) + content[33:], "big.png")


@pytest.mark.parametrize("content", [b"", b"hello", saved(Image.fromarray(GREY))[:50]])
def test_damaged_images_are_named(content):
    with pytest.raises(InputError, match=r"a/b\.png is"):
        decode(content, "a/b.png")


def test_a_blank_image_stays_blank_when_resized():
    assert np.ptp(ArrayForm((12, 12)).conform(np.full((31, 17), 0.3, np.float32), "x")) == 0
