"""Reading a map as ROS saves it: a YAML file, and the image that it names."""

import math
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import yaml
from PIL import Image

from ccmpc_gym import checks

MAX_PIXELS = 150_000_000
_MAX_YAML_BYTES = 100_000
_KEYS = "image", "resolution", "origin", "negate", "occupied_thresh", "free_thresh"
_FLAGS = {"0": False, "false": False, "no": False, "1": True, "true": True, "yes": True}
_WHITE = 3 * 255  # a pixel's shade is the sum of its three colours
_SAVED_UNKNOWN = 3 * 205


class Map(NamedTuple):
    solid: np.ndarray  # (rows, columns), with the lowest y first
    cell: float
    origin: tuple[float, float]
    yaw: float


def read_map(path: Path, unknown_is_solid: bool) -> Map:
    try:
        return _read(path, unknown_is_solid)
    except ValueError as error:
        raise ValueError(f"cannot read the map {path}: {error}") from None


def _read(path: Path, unknown_is_solid: bool) -> Map:
    entries = _entries(path)
    cell = _number("resolution", entries["resolution"], 1e-6)
    if not (isinstance(entries["origin"], list) and len(entries["origin"]) == 3):
        raise ValueError(f"origin must be [x, y, yaw], got {entries['origin']!r:.80}")
    x, y, yaw = (_number("each entry of origin", one) for one in entries["origin"])
    occupied_from = _number("occupied_thresh", entries["occupied_thresh"], 0, 1)
    free_below = _number("free_thresh", entries["free_thresh"], 0, occupied_from)
    negate = _FLAGS[checks.choice("negate", str(entries["negate"]).lower(), _FLAGS)]
    mode = str(entries.get("mode", "trinary")).lower()
    checks.choice("mode", mode, ("trinary", "scale", "raw"))
    shades, transparent = _pixels(path.parent / Path(str(entries["image"])).expanduser())

    # What each shade means. A cell that is partly occupied is solid.
    brightness = np.arange(_WHITE + 1) / _WHITE
    occupancy = brightness if negate else 1 - brightness
    unknown = (mode == "trinary") & (free_below <= occupancy) & (occupancy <= occupied_from)
    if mode == "raw":
        occupancy = np.rint(255 * brightness) / 100
        unknown = occupancy > 1
    solid = (occupancy >= free_below) & (occupancy > 0)
    if mode == "trinary" and unknown_is_solid and not solid[_SAVED_UNKNOWN]:
        unknown[_SAVED_UNKNOWN] = True
        if (shades == _SAVED_UNKNOWN).any():
            checks.warn(
                f"{path} has cells of grey 205, which is how ROS saves unknown ones. Under its "
                f"free_thresh of {free_below:g} ROS reads them as free, but here they are solid. "
                f"Set free_thresh to 0.196, or pass unknown='free'"
            )
    cells = np.where(unknown, unknown_is_solid, solid)[shades]
    if transparent is not None:
        cells[transparent] = unknown_is_solid
    return Map(cells[::-1], cell, (x, y), yaw)


def _entries(path: Path) -> dict[str, Any]:
    """Every value stays text: PyYAML would take 5e-2 for a word, and an image's name for a date."""
    if not path.is_file():
        raise ValueError("it is not a file" if path.exists() else "no such file")
    if path.suffix.lower() in (".pgm", ".png") or path.stat().st_size > _MAX_YAML_BYTES:
        raise ValueError("give the short YAML file that names the image")
    try:
        entries = yaml.load(path.read_bytes(), yaml.BaseLoader)
    except (OSError, yaml.YAMLError, RecursionError) as error:
        raise ValueError(f"it is not readable YAML: {' '.join(str(error).split()):.300}") from None
    if missing := [key for key in _KEYS if not (isinstance(entries, dict) and entries.get(key))]:
        raise ValueError(f"it has no {', '.join(missing)}")
    return entries


def _number(name: str, text: Any, low: float = -checks.LARGEST, *high: float) -> float:
    try:
        value = float(text)
    except (TypeError, ValueError):
        value = math.nan
    return checks.number(name, value if math.isfinite(value) else text, low, *high)


def _pixels(path: Path) -> tuple[np.ndarray, np.ndarray | None]:
    """Each pixel's shade, and which are not opaque if any can be."""
    if not path.is_file():
        raise ValueError(f"its image {path} is missing; a relative name starts at the YAML file")
    too_large = f"its image is over the limit of {MAX_PIXELS:,} pixels; use larger cells"
    try:
        with warnings.catch_warnings(action="ignore"), Image.open(path) as image:
            if image.width * image.height > MAX_PIXELS:
                raise Image.DecompressionBombError
            return _shades(image)
    except Image.DecompressionBombError:
        raise ValueError(too_large) from None
    except (OSError, SyntaxError, ValueError) as error:
        raise ValueError(f"its image {path} is damaged, or no image: {error}") from None


def _shades(image: Image.Image) -> tuple[np.ndarray, np.ndarray | None]:
    if image.mode.startswith("I"):  # 16 bits, which `convert` would clip
        return 3 * (np.asarray(image) // 257).clip(0, 255).astype(np.uint16), None
    if image.mode == "L" and not image.has_transparency_data:
        return 3 * np.asarray(image, np.uint16), None
    colours = np.asarray(image.convert("RGBA"))
    return colours[..., :3].sum(axis=2, dtype=np.uint16), colours[..., 3] < 255
