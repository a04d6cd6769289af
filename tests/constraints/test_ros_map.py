import numpy as np
import pytest
from PIL import Image

from ccmpc_gym import PredictiveFilter, Walls, single_integrator
from ccmpc_gym.constraints.walls import ros_map

ENTRIES = {
    "image": "map.png", "resolution": "0.5", "origin": "[10, 20, 0]", "negate": "0",
    "occupied_thresh": "0.65", "free_thresh": "0.196",
}  # fmt: skip
# The top left cell is a wall, the one beside it unknown, and the next one partly occupied.
WALL, UNKNOWN, PARTLY, FREE = (10.25, 21.25), (10.75, 21.25), (11.25, 21.25), (10.25, 20.25)
PROBE = PredictiveFilter(single_integrator(2, 0.1, (-1, 1), radius=0.05), "one-step", "daqp")

pytestmark = pytest.mark.filterwarnings("ignore:a wall, an obstacle")


def picture(wall=0, unknown=205, partly=254, free=254, dtype=np.uint8):
    return np.array([[wall, unknown, partly, free], [free] * 4, [free] * 4], dtype)


def saved(folder, pixels=None, **entries):
    entries = {key: value for key, value in (ENTRIES | entries).items() if value is not None}
    pixels = picture() if pixels is None else pixels
    image = pixels if isinstance(pixels, Image.Image) else Image.fromarray(pixels)
    image.save(folder / entries.get("image", "map.png"))
    (folder / "map.yaml").write_text("".join(f"{key}: {one}\n" for key, one in entries.items()))
    return folder / "map.yaml"


def solid(walls, places=(WALL, UNKNOWN, PARTLY, FREE)):
    return [PROBE.step(at, None, [0, 0], constraints=walls).status != "passed" for at in places]


def with_alpha(grey):
    return np.dstack([grey, picture(255, 0, 255, 255)])


@pytest.mark.parametrize(
    ("pixels", "entries", "partly"),
    [
        (picture(), {"image": "map.pgm"}, False),
        (picture(), {"mode": "trinary", "resolution": "5e-1", "negate": "false"}, False),
        (255 - picture(), {"negate": "1"}, False),
        (257 * picture(dtype=np.uint16), {}, False),
        (257 * picture(dtype=np.uint16), {"image": "map.pgm"}, False),
        (np.dstack([picture()] * 3), {}, False),
        (Image.fromarray(picture()).convert("P"), {}, False),
        (np.dstack([picture()] * 3 + [np.full((3, 4), 255, np.uint8)]), {}, False),
        (with_alpha(picture(unknown=255, partly=128)), {"mode": "scale"}, True),
        (with_alpha(picture(255, 0, 128, 0)), {"mode": "scale", "negate": "true"}, True),
        (picture(100, 255, 50, 0), {"mode": "raw"}, True),
    ],
)
def test_each_form_reads_as_the_same_floor(tmp_path, pixels, entries, partly):
    path = saved(tmp_path, pixels, **entries)
    assert solid(Walls.from_map(path)) == [True, True, partly, False]
    assert solid(Walls.from_map(str(path), unknown="free")) == [True, False, partly, False]


def test_a_turned_origin_turns_the_outline_and_the_cells(tmp_path):
    walls = Walls.from_map(saved(tmp_path, origin="[10, 20, 0.6]"))
    turned = [10 + 20j + (complex(*at) - 10 - 20j) * np.exp(0.6j) for at in (WALL, UNKNOWN, PARTLY)]
    assert solid(walls, [(one.real, one.imag) for one in turned]) == [True, True, False]
    assert solid(walls, [UNKNOWN]) == [False]
    assert walls.segments[..., 1].max() == pytest.approx(20 + np.sin(0.6) + 1.5 * np.cos(0.6))


def test_saved_unknown_cells_stay_solid_under_a_high_threshold(tmp_path):
    path = saved(tmp_path, free_thresh="0.25")
    with pytest.warns(UserWarning, match="grey 205"):
        assert solid(Walls.from_map(path)) == [True, True, False, False]
    assert solid(Walls.from_map(path, unknown="free")) == [True, False, False, False]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_that_windows_saved(tmp_path, encoding):
    path = saved(tmp_path, image="étage 2.png")
    path.write_bytes(f"# floor\n{path.read_text()}".replace("\n", "\r\n").encode(encoding))
    assert solid(Walls.from_map(path)) == [True, True, False, False]


@pytest.mark.parametrize(
    ("entries", "named"),
    [
        *(({key: None}, f"has no {key}") for key in ENTRIES),
        ({"resolution": "0,05"}, "resolution must be a number.*0,05"),
        ({"resolution": "-1"}, "resolution"),
        ({"origin": "[1, 2]"}, r"\[x, y, yaw\]"),
        ({"origin": "[1, 2, -nan]"}, "origin.*-nan"),
        ({"origin": "[1, 2"}, "not readable YAML"),
        ({"negate": "2"}, "negate"),
        ({"free_thresh": "0.9"}, "free_thresh"),
        ({"occupied_thresh": "65"}, "occupied_thresh"),
        ({"mode": "binary"}, "'trinary'"),
    ],
)
def test_a_bad_entry_is_named(tmp_path, entries, named):
    with pytest.raises(ValueError, match=rf"map\.yaml: .*{named}"):
        Walls.from_map(saved(tmp_path, **entries))


def test_a_missing_damaged_or_huge_image_is_named(tmp_path):
    path, image = saved(tmp_path, image="map.pgm"), tmp_path / "map.pgm"
    side = int(ros_map.MAX_PIXELS**0.5) + 1
    contents = {
        image.read_bytes()[:-3]: "damaged",
        b"hello": "no image",
        f"P5 {side} {side} 255 ".encode(): "over the limit",
        b"P5 999999 999999 255 ": "over the limit",
    }
    for content, named in contents.items():
        image.write_bytes(content)
        with pytest.raises(ValueError, match=named):
            Walls.from_map(path)
    for given, named in ((image, "YAML file"), (tmp_path / "no.yaml", "no such file"), (3, "path")):
        with pytest.raises(ValueError, match=named):
            Walls.from_map(given)
    image.unlink()
    with pytest.raises(ValueError, match=r"map\.pgm is missing"):
        Walls.from_map(path)


def test_an_image_given_as_a_grid_is_sent_to_from_map():
    with pytest.raises(ValueError, match=r"white is free.*from_map"):
        Walls.from_grid(picture(), 0.5)
