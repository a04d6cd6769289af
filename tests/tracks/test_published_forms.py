"""Layouts that datasets come in, and readings that cannot be right. All data is made up."""

import gzip
import io
import warnings
import zipfile

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest

from ccmpc_gym.tracks.reader import read_tracks

FRAMES = np.arange(40)
PEOPLE = pd.concat(
    pd.DataFrame({"id": k, "frame": 5 * k + FRAMES, "x": FRAMES / 8 - 2, "y": k + FRAMES / 64})
    for k in range(1, 6)
).reset_index(drop=True)
TALL = PEOPLE.assign(z=1.5 + PEOPLE.id / 16)
SECONDS = FRAMES / 8
FLIGHT = pd.DataFrame({"t": SECONDS, "x": np.cos(SECONDS), "y": np.sin(SECONDS), "z": SECONDS / 3})


def rows(table, separator="\t"):
    return table.to_csv(sep=separator, header=False, index=False)


def assert_is_people(tracks):
    np.testing.assert_allclose(tracks.points, PEOPLE[["x", "y"]])
    np.testing.assert_allclose(tracks.times, (PEOPLE.frame - 5) / 10, atol=1e-9)


COMMENTED = {
    "spaces over tabs": "# framerate: 10 fps\n# id frame x/m y/m\n" + rows(PEOPLE),
    "centimetres": "#framerate: 10.00\n#ID FR X/cm Y/cm\n" + rows(PEOPLE * [1, 1, 100, 100]),
    "prose after it": "# id frame x/m y/m\n# shot at 10 fps from the roof\n" + rows(PEOPLE),
    "prose before it": (
        "#description: hall 2\n#framerate: 10\n#ID: the agent\n#X,Y: its place (in metres)\n\n"
        "#ID\tFR\tX\tY\n" + rows(PEOPLE)
    ),
    "a label": "% frame rate (Hz) = 10\n% columns: id, frame, x [m], y [m]\n" + rows(PEOPLE, " "),
    "a fraction": "# fps: 30/3\nid,frame,x,y\n" + rows(PEOPLE, ","),
    "only the rate": "# 10 frames per second\n" + rows(PEOPLE),
}


@pytest.mark.parametrize("name", COMMENTED)
def test_a_header_and_a_frame_rate_in_comments(read, name):
    tracks = read(COMMENTED[name])
    assert_is_people(tracks)
    assert "10 frames a second, as the file says" in tracks.description


def test_two_frame_rates_in_comments_settle_nothing(read):
    with pytest.raises(ValueError, match="--fps"):
        read("# filmed at 50 fps\n# tracked at 10 fps\nid,frame,x,y\n" + rows(PEOPLE, ","))


POSE = FLIGHT.assign(a=0.0, b=0.6, c=0.0, d=0.8)
ONE_OBJECT = {
    "a header": FLIGHT.to_csv(index=False),
    "no header": rows(FLIGHT, " "),
    "a pose": "# ground truth\n# timestamp tx ty tz qx qy qz qw\n" + rows(POSE, " "),
    "nanoseconds": (
        "#timestamp [ns],p_RS_R_x [m],p_RS_R_y [m],p_RS_R_z [m],q_RS_w [],q_RS_x [],q_RS_y [],"
        "q_RS_z []\n" + rows(POSE.assign(t=FRAMES * 125_000_000 + 14 * 10**17), ",")
    ),
}


@pytest.mark.parametrize("name", ONE_OBJECT)
def test_one_object_needs_no_id(read, name):
    tracks = read(ONE_OBJECT[name])
    np.testing.assert_allclose(tracks.points, FLIGHT[["x", "y", "z"]])
    np.testing.assert_allclose(tracks.times, SECONDS, atol=1e-6)
    assert "as one object" in tracks.description


def test_several_objects_with_no_id_are_refused(read):
    with pytest.raises(ValueError, match=r"no column for id.*several objects"):
        read(PEOPLE.drop(columns="id").to_csv(index=False), fps=10)


def test_heights_are_planar_unless_z_is_named_and_flights_are_not(read):
    planar = read(TALL.to_csv(index=False), fps=10)
    assert_is_people(planar)
    assert "height, so the scene is planar" in planar.notices[0]
    named = read(rows(TALL), fps=10, columns="id,frame,x,y,z")
    assert named.dim == 3
    assert "pass over or under" in named.notices[0]
    for z in (TALL.z + TALL.frame / 40, 10 * TALL.z):
        flights = read(TALL.assign(z=z).to_csv(index=False), fps=10)
        assert (flights.dim, flights.notices) == (3, ())


STAMPS = pd.Timestamp("2026-05-01", tz="UTC") + pd.to_timedelta(100 * PEOPLE.frame, "ms")
DATA_FRAMES = {
    "plain": (PEOPLE, {"fps": 10}),
    "indexed": (PEOPLE.set_index(["id", "frame"]), {"fps": 10}),
    "repeated labels": (PEOPLE.set_axis([0] * len(PEOPLE)), {"fps": 10}),
    "no names": (pd.DataFrame(PEOPLE.to_numpy()), {"fps": 10}),
    "text": (PEOPLE.astype(str), {"fps": 10}),
    "nullable": (PEOPLE.convert_dtypes(), {"fps": 10}),
    "categories": (PEOPLE.assign(id=PEOPLE.id.map("p{}".format).astype("category")), {"fps": 10}),
    "dates": (PEOPLE.drop(columns="frame").assign(time=STAMPS), {}),
    "other names": (PEOPLE.set_axis(list("abcd"), axis=1), {"fps": 10, "columns": "id,frame,x,y"}),
}


@pytest.mark.parametrize("name", DATA_FRAMES)
def test_a_data_frame_reads_as_the_file_does_and_is_left_as_it_was(name):
    frame, options = DATA_FRAMES[name]
    before = frame.copy()
    assert_is_people(read_tracks(frame, **options))
    pd.testing.assert_frame_equal(frame, before)


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (PEOPLE[:0], "1 to 10,000,000 rows"),
        (PEOPLE.assign(x=PEOPLE.x.mask(PEOPLE.index == 7)), "row 7: x must be a finite number"),
        (PEOPLE.assign(id=PEOPLE.id.mask(PEOPLE.index == 9)), "row 9: the id is missing"),
        (PEOPLE.to_numpy(), "path of a track file, or a pandas DataFrame"),
    ],
)
def test_a_bad_data_frame_is_refused_with_its_row(frame, message):
    with pytest.raises(ValueError, match=message):
        read_tracks(frame, fps=10)


def warned(tracks, **keywords):
    keywords = {"fps": 10, "columns": "id,frame,x,y", "scale": 1} | keywords
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        gym.make("RecordedObstacles-v0", tracks=tracks, **keywords)
    return " ".join(str(one.message) for one in caught)


@pytest.mark.parametrize(
    ("table", "keywords", "doubt"),
    [
        (PEOPLE, {"scale": 100}, "about 126 m/s"),
        (PEOPLE, {"fps": 1000}, "about 126 m/s"),
        (PEOPLE, {"scale": 0.01}, "0.013 m/s or less"),
        (PEOPLE.assign(y=0.0), {}, "y is constant"),
        (PEOPLE, {"columns": "frame,id,x,y"}, "seem swapped"),
    ],
)
def test_a_reading_that_cannot_be_right_is_questioned_though_all_is_named(table, keywords, doubt):
    assert doubt in warned(table, **keywords)


def test_a_sound_reading_is_not_questioned():
    assert warned(PEOPLE) == warned(PEOPLE, scale=20, speed=20) == ""


def test_the_command_gives_its_doubts_with_its_own_options(cli, tmp_path):
    (tmp_path / "people.txt").write_text("# 25 fps\n# id frame x y z\n" + rows(TALL))
    code, _, told = cli("evaluate --tracks people.txt --fps 10 --filter none --episodes 1")
    assert code == 0
    assert "says 25 frames a second, but --fps is 10" in told
    assert "person's height" in told


def workbook():
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        archive.writestr("xl/workbook.xml", "<workbook/>")
    return content.getvalue()


def grouped(separator, marks, decimals=1):
    """In millimetres, with `marks` for the thousands and the decimals."""
    spelt = (1000 * PEOPLE[["x", "y"]]).map(
        lambda value: f"{value:,.{decimals}f}".translate(str.maketrans(",.", marks))
    )
    return PEOPLE.assign(**spelt).to_csv(sep=separator, index=False)


NOT_TABLES = [
    (PEOPLE.to_json(), "JSON"),
    (PEOPLE.to_json(orient="records", indent=2), "JSON"),
    (PEOPLE.to_json(orient="records", lines=True), "JSON"),
    (PEOPLE.to_json(orient="values"), "JSON"),
    (PEOPLE.to_json().encode("utf-16"), "JSON"),
    (workbook(), "Excel workbook"),
    (b"\xd0\xcf\x11\xe0" + bytes(99), "Excel workbook"),
    (gzip.compress(b"id,frame,x,y"), "gzip"),
    (PEOPLE.to_html(), "HTML"),
    (grouped(",", ",."), "thousands"),
    (grouped(",", ",.").replace('"', ""), "thousands"),
    (grouped(";", ".,"), "thousands"),
    (grouped("\t", "'."), "thousands"),
    (grouped(";", " ,"), "thousands"),
    (grouped("\t", ",.", 0), "thousands"),
    (grouped(";", ".,", 0), "thousands"),
]


@pytest.mark.parametrize("index", range(len(NOT_TABLES)))
def test_the_cause_of_a_refusal_is_named(read, index):
    content, cause = NOT_TABLES[index]
    with pytest.raises(ValueError, match=cause):
        read(content, fps=10)


@pytest.mark.parametrize("mark", ".,")
@pytest.mark.parametrize("start", [3, 103])
def test_three_decimals_are_not_taken_for_thousands(read, mark, start):
    table = PEOPLE.assign(frame=PEOPLE.frame + 200, x=PEOPLE.x + start, y=PEOPLE.y.round(3))
    for spelling in ("%.3f", "%g"):
        content = table.to_csv(sep=";", index=False, decimal=mark, float_format=spelling)
        np.testing.assert_allclose(read(content, fps=10).points, table[["x", "y"]])
