import random
from pathlib import Path

import numpy as np
import pytest

from ccmpc_gym.tracks import formats
from ccmpc_gym.tracks.reader import read_tracks

ROWS = [
    [str(10 * step), str(person), f"{0.4 * step + 3 * person:.2f}", f"{-2.5 * person:.2f}"]
    for step in range(6)
    for person in (1, 2, 3)
]
HEADER = ["frame", "id", "x", "y"]
SHARED = Path(__file__).parents[3] / "shared" / "data"


def text(rows=ROWS, header=HEADER, separator=",", end="\n"):
    return "".join(separator.join(row) + end for row in ([header] if header else []) + rows)


def edited(column, change):
    return [[change(cell) if k == column else cell for k, cell in enumerate(row)] for row in ROWS]


SAVED = {
    "tabs": text(separator="\t"),
    "aligned spaces": "  " + text(separator="    ", end=" \n "),
    "comma and space": text(separator=", "),
    "semicolons, decimal commas": text(separator=";").replace(".", ","),
    "spaces, decimal commas": text(separator=" ", header=None).replace(".", ","),
    "quoted decimal commas": text([[f'"{c.replace(".", ",")}"' for c in row] for row in ROWS]),
    "no header": text(header=None),
    "no header, id first": text([[b, a, x, y] for a, b, x, y in ROWS], header=None),
    "no header, names": text(edited(1, lambda cell: f"p{cell}"), header=None),
    "upper case": text(header=["FRAME", "Track_ID", "Pos X (m)", "Pos Y (m)"]),
    "units with spaces": text(header=["# frame", "id", "x [m]", "y [m]"], separator=" "),
    "title": 'Hall "B, 12 May 2024\n\n' + text(),
    "padded title": "Export,,,\n" + text(),
    "title, no header": "Recorded on 12 May\n" + text(header=None, separator=" "),
    "units row": text([["-", "-", "m", "m"], *ROWS]),
    "excel hint": "sep=;\n" + text(separator=";"),
    "comments": "# 1 2 3 4\n" + text() + "# end\n",
    "utf-8 mark": text().encode("utf-8-sig"),
    "utf-16": text().encode("utf-16"),
    "utf-16 unmarked": text().encode("utf-16-be"),
    "windows-1252": ("Café\n" + text()).encode("cp1252"),
    "crlf": text(end="\r\n"),
    "cr": text(end="\r"),
    "blank rows": text(end="\n\n,,,\n  \n"),
    "trailing separators": text(end=",\n"),
    "no last newline": text().rstrip(),
    "unsorted": text(random.Random(0).sample(ROWS, len(ROWS))),
    "repeated rows": text(ROWS + ROWS[:4]),
    "ids as floats": text(ROWS[:9] + edited(1, lambda cell: cell + ".0")[9:]),
    "ids as names": text(edited(1, lambda cell: ["", "Zoë", "NA", "Al B"][int(cell)])),
    "index and extras": text(
        [[str(k), *row, "1", "0", "walk"] for k, row in enumerate(ROWS)],
        ["", *HEADER, "vx", "vy", "note"],
    ),
    "a total": text([*ROWS, ["Total", "36", "126", "-90"]]),
    "constant z": text([[*row, "1.7"] for row in ROWS], [*HEADER, "z"]),
}


@pytest.mark.parametrize("name", SAVED)
def test_files_as_people_save_them_read_like_the_clean_one(read, name):
    clean, tracks = read(text(), fps=25), read(SAVED[name], fps=25)
    np.testing.assert_array_equal(tracks.times, clean.times)
    np.testing.assert_array_equal(tracks.points, clean.points)
    assert (tracks.duration, tracks.most_at_once) == (2.0, 3)


def test_units_come_from_the_header_or_from_options(read):
    by_header = read(text(header=["time_ms", "id", "x_cm", "y_cm"]))
    by_option = read(
        text(header=list("abcd")), columns="time=a,id=2,x=c,y=d", time_unit="ms", scale=0.01
    )
    for tracks in (by_header, by_option):
        assert tracks.duration == pytest.approx(0.05)
        assert tracks.points[:, 1].min() == pytest.approx(-0.075)


def test_uneven_samples_are_interpolated_and_long_gaps_split_a_track(read):
    tracks = read("t,id,x,y\n0,a,0,0\n0.1,a,1,0\n0.5,a,3,4\n9,a,0,0\n9.2,a,1,1\n")
    np.testing.assert_allclose(tracks.positions(tracks.present(0.2, 0.2), 0.2), [[1.5, 1]])
    assert len(tracks.present(5, 5)) == 0
    assert len(tracks.first) == 2


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (text(), {}, "--fps"),
        (text(header=None), {}, "--fps.*--time-unit"),
        (text(header=["time", "id", "x", "y"]), {}, "--time-unit"),
        (text(header=["time", "id", "x", "y"]), {"fps": 25}, "--fps is for a frame column"),
        (text(header=["frame", "id", "x_px", "y_px"]), {"fps": 25}, "--scale"),
        (text(header=list("abcd")), {"fps": 25}, "--columns"),
        (text([[*row, "0"] for row in ROWS], None), {"fps": 25}, "5 columns.*--columns"),
        (
            text([[*row, "7"] for row in ROWS], [*HEADER, "track"]),
            {"fps": 25},
            "could each be the id",
        ),
        ("0 0 0 0\n0 1 0 1\n1 0 1 0\n1 1 1 1\n", {"fps": 25}, "order is not clear.*--columns"),
        (text(), {"fps": 25, "columns": "id=who"}, "id=who"),
        (text(), {"fps": 0}, "fps must be"),
        ("", {}, "found no row"),
        (text([]), {}, "found no row"),
        (text(ROWS[:3]), {"fps": 25}, "two samples"),
        (b"PK\x03\x04\0\0" + bytes(range(256)), {}, "not a text file"),
    ],
)
def test_what_is_unclear_is_refused_with_the_option_that_settles_it(
    read, content, options, message
):
    with pytest.raises(ValueError, match=message):
        read(content, **options)


@pytest.mark.parametrize("header", [HEADER, None])
@pytest.mark.parametrize("at", [0, 7])
@pytest.mark.parametrize(
    "row",
    [
        "20,2,oops,1",
        "#DIV/0!,2,1,1",
        "20,2,,1",
        "20,2,nan,1",
        "20,2,1,inf",
        "20,2,1",
        "20,,1,1",
        "20,2,1,1,5",
    ],
)
def test_a_bad_value_is_reported_with_its_line(read, row, at, header):
    content = "A title\n\n" + text([*ROWS[:at], [row], *ROWS[at:]], header)
    with pytest.raises(ValueError, match=rf"line {3 + at + bool(header)}\b"):
        read(content, fps=25)


def test_a_track_in_two_places_is_reported_with_its_line(read):
    with pytest.raises(ValueError, match="line 20: this id is already somewhere else"):
        read(text([*ROWS, ["0", "1", "9", "9"]]), fps=25)


def test_a_file_past_the_limit_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(formats.MAX_BYTES + 1)
    with pytest.raises(ValueError, match="limit of 200 MB"):
        read_tracks(tmp_path / "huge.csv")


@pytest.mark.skipif(not SHARED.is_dir(), reason="the recordings are not part of the repository")
def test_the_real_recordings_have_their_published_counts():
    crowd = read_tracks(SHARED / "crowds_zara02.txt", fps=25)
    assert (len(crowd.first), crowd.most_at_once, crowd.dim) == (204, 20, 2)
    swarm = read_tracks(SHARED / "swarm_2022_06_23.csv", columns="id=oldobject")
    assert (len(swarm.first), swarm.most_at_once, swarm.dim) == (83, 14, 3)


def named(names):
    """Person 2 has the first name on even steps and the second on odd ones; person 3 the third."""
    called = {"1": ["bo"] * 2, "2": names[:2], "3": [names[2]] * 2}
    return text([[row[0], called[row[1]][int(row[0]) // 10 % 2], *row[2:]] for row in ROWS])


@pytest.mark.parametrize(
    "names",
    [
        ("anna", "Anna"),
        ("Zo\u00eb", "Zoe\u0308"),
        ("\u00c9VA", "e\u0301va"),
        ("Stra\u00dfe", "STRASSE"),
        ("ida", "\uff49\uff44\uff41"),
        ("ida", "ida."),
    ],
)
def test_one_name_typed_in_two_ways_is_one_track_unless_they_are_in_two_places(read, names):
    clean, mixed = read(text(), fps=25), read(named((*names, "cy")), fps=25)
    assert (mixed.points.tolist(), mixed.first.tolist()) == (clean.points.tolist(), [0] * 3)
    assert mixed.notices == ()
    two = read(named((names[0], *names)), fps=25)
    assert two.points.tolist() == clean.points.tolist()
    assert all(name in two.notices[0] or ascii(name) in two.notices[0] for name in names)


def test_two_spellings_that_take_turns_far_apart_are_two_tracks(read):
    rows = [
        [str(step), "aB" if step % 2 else "Ab", str(step / 10), str(step % 2 * 9)]
        for step in range(9)
    ]
    tracks = read(text(rows), fps=10)
    assert len(tracks.first) == 2 and "'Ab' and 'aB'" in tracks.notices[0]
