"""Reading a map as ROS saves it: a YAML file, and the image that it names."""

import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from PIL import Image

from ccmpc_gym import checks
from ccmpc_gym.checks import Array, Integers, Mask

MAX_PIXELS = 150_000_000
_MAX_YAML_BYTES = 100_000
_REQUIRED_KEYS = "image", "resolution", "origin", "negate", "occupied_thresh", "free_thresh"
_FALSE_WORDS = "0", "false", "no"
_TRUE_WORDS = "1", "true", "yes"
_WHITE = 3 * 255  # a pixel's shade is the sum of its three colours
_SAVED_UNKNOWN = 3 * 205  # the shade in which ROS saves unknown cells


def read_map(path: Path, unknown_is_solid: bool) -> tuple[Mask, Array, Array]:
    """Read a map, or raise `ValueError` with what is wrong with it.

    Args:
        path: its YAML file.
        unknown_is_solid: whether cells that were never seen count as solid.

    Returns:
        Which cells (rows, columns) are solid, with the lowest y first; the corner (2,) of the first
        cell; and a cell's two edge vectors (2, 2). Lengths are in metres.
    """
    try:
        entries = _read_yaml(path)
        cell = _number("resolution", entries["resolution"], 1e-6)
        origin = entries["origin"]
        if not (isinstance(origin, list) and len(origin) == 3):
            raise ValueError(f"origin must be [x, y, yaw], got {origin!r:.80}")
        x, y, yaw = (_number("each entry of origin", text) for text in origin)
        solid = _solid_pixels(path, entries, unknown_is_solid)
    except ValueError as error:
        raise ValueError(f"cannot read the map {path}: {error}") from None
    cos, sin = np.cos(yaw), np.sin(yaw)
    return solid[::-1], np.array([x, y]), cell * np.array([[cos, sin], [-sin, cos]])


def _solid_pixels(path: Path, entries: dict[str, Any], unknown_is_solid: bool) -> Mask:
    occupied_above = _number("occupied_thresh", entries["occupied_thresh"], 0, 1)
    free_below = _number("free_thresh", entries["free_thresh"], 0, occupied_above)
    negate = checks.choice("negate", str(entries["negate"]).lower(), _FALSE_WORDS + _TRUE_WORDS)
    mode = str(entries.get("mode", "trinary")).lower()
    checks.choice("mode", mode, ("trinary", "scale", "raw"))
    shades, transparent = _read_image(path.parent / Path(str(entries["image"])).expanduser())

    # Work out what each shade means. A cell that is partly occupied is solid.
    brightness = np.arange(_WHITE + 1) / _WHITE
    occupancy = brightness if negate in _TRUE_WORDS else 1 - brightness
    unknown = (mode == "trinary") & (free_below <= occupancy) & (occupancy <= occupied_above)
    if mode == "raw":
        occupancy = np.rint(255 * brightness) / 100
        unknown = occupancy > 1
    solid = (occupancy >= free_below) & (occupancy > 0)
    if mode == "trinary" and unknown_is_solid and not solid[_SAVED_UNKNOWN]:
        unknown[_SAVED_UNKNOWN] = True
        if _SAVED_UNKNOWN in shades:
            checks.warn(
                f"{path} has cells of grey 205, which is how ROS saves unknown ones. Under its "
                f"free_thresh of {free_below:g} ROS reads them as free, but here they are solid. "
                f"Set free_thresh to 0.196, or pass unknown='free'"
            )
    solid[unknown] = unknown_is_solid

    pixels = solid[shades]
    if transparent is not None:
        pixels[transparent] = unknown_is_solid
    return pixels


def _read_yaml(path: Path) -> dict[str, Any]:
    """Return the file's entries, with every value as text.

    PyYAML would take 5e-2 for a word, and an image's name for a date.
    """
    if not path.is_file():
        raise ValueError("it is not a file" if path.exists() else "no such file")
    if path.suffix.lower() in (".pgm", ".png") or path.stat().st_size > _MAX_YAML_BYTES:
        raise ValueError("give the short YAML file that names the image")
    try:
        entries = yaml.load(path.read_bytes(), yaml.BaseLoader)
    except (OSError, yaml.YAMLError, RecursionError) as error:
        raise ValueError(f"it is not readable YAML: {' '.join(str(error).split()):.300}") from None
    if not isinstance(entries, dict):
        entries = {}
    if missing := [key for key in _REQUIRED_KEYS if not entries.get(key)]:
        raise ValueError(f"it has no {', '.join(missing)}")
    return entries


def _number(
    name: str, text: Any, low: float = -checks.LARGEST, high: float = checks.LARGEST
) -> float:
    try:
        value = float(text)
    except (TypeError, ValueError):
        value = math.nan
    return checks.number(name, value if math.isfinite(value) else text, low, high)


def _read_image(path: Path) -> tuple[Integers, Mask | None]:
    """Return each pixel's shade, and which pixels are not opaque, or None if all must be."""
    if not path.is_file():
        raise ValueError(f"its image {path} is missing; a relative name starts at the YAML file")
    try:
        with warnings.catch_warnings(action="ignore"), Image.open(path) as image:
            if image.width * image.height > MAX_PIXELS:
                raise Image.DecompressionBombError
            if image.mode.startswith("I"):  # it has 16 bits, which `convert` would clip
                return 3 * (np.asarray(image) // 257).clip(0, 255).astype(np.uint16), None
            if image.mode == "L" and not image.has_transparency_data:
                return 3 * np.asarray(image, np.uint16), None
            colours = np.asarray(image.convert("RGBA"))
    except Image.DecompressionBombError:
        raise ValueError(
            f"its image is over the limit of {MAX_PIXELS:,} pixels; use larger cells"
        ) from None
    except (OSError, SyntaxError, ValueError) as error:
        raise ValueError(f"its image {path} is damaged, or no image: {error}") from None
    return colours[..., :3].sum(axis=2, dtype=np.uint16), colours[..., 3] < 255
