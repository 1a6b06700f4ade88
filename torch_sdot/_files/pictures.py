"""Pictures, in any mode that Pillow reads, as arrays of mass."""

import os
import warnings

import numpy as np
from PIL import Image, ImageOps, UnidentifiedImageError

from .._devices import Array

_LUMA = (299, 587, 114)  # ITU-R BT.601, in thousandths, so that a grey keeps its exact value


def read_picture(path: str | os.PathLike[str]) -> Image.Image:
    """The first frame, fully decoded. The format is told by content, not by name."""
    name = repr(os.fspath(path))
    with open(path, "rb") as file, warnings.catch_warnings():
        warnings.simplefilter("error", Image.DecompressionBombWarning)
        try:
            picture = Image.open(file)
            picture.load()
        except UnidentifiedImageError:
            raise ValueError(
                f"{name} is not an image that Pillow can read; save it as PNG, JPEG or TIFF"
            ) from None
        except (Image.DecompressionBombError, Image.DecompressionBombWarning):
            raise ValueError(
                f"{name} is too large, with over {Image.MAX_IMAGE_PIXELS:,} pixels; shrink it first"
            ) from None
        except (OSError, SyntaxError, EOFError, ValueError) as error:
            raise ValueError(f"{name} is truncated or damaged ({error}); save it again") from error
        return ImageOps.exif_transpose(picture)


def _brightness_and_opacity(picture: Image.Image) -> tuple[Array, Array | float]:
    if picture.mode[0] in "IF":  # 16-bit, 32-bit and float, which `convert` would clip at 255
        values = np.asarray(picture, dtype=np.float64)
        # Only the 16-bit modes fix a white. For the others, take the first usual one that fits.
        whites = (65535.0,) if picture.mode.startswith("I;16") else (1.0, 255.0, 65535.0)
        white = next((white for white in whites if values.max() <= white), values.max())
        key = picture.info.get("transparency")
        return values / white, 1.0 if key is None else (values != key).astype(np.float64)
    if picture.mode == "LAB":
        picture = picture.getchannel("L")
    if picture.mode == "La":
        picture = picture.convert("LA")
    rgba = np.asarray(picture.convert("RGBA"))
    luma = sum(weight * rgba[..., k].astype(np.float64) for k, weight in enumerate(_LUMA))
    return np.asarray(luma / 255_000), rgba[..., 3] / 255 if picture.has_transparency_data else 1.0


def mass_of_picture(
    picture: Image.Image, invert: bool = False, max_size: int | None = None
) -> Array:
    brightness, opacity = _brightness_and_opacity(ImageOps.exif_transpose(picture))
    mass = (1 - brightness if invert else brightness) * opacity
    if max_size is None or max(mass.shape) <= max_size:
        return mass
    height, width = (max(1, round(side * max_size / max(mass.shape))) for side in mass.shape)
    shrunk = Image.fromarray(mass.astype(np.float32)).resize((width, height), Image.Resampling.BOX)
    return np.asarray(shrunk, dtype=np.float64)
