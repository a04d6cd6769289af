"""Whatever a file holds, it gives sound tracks or a ValueError."""

import random

import numpy as np
import pytest

from ccmpc_gym.tracks.doubts import doubts_about

ROWS = [(step, k, round(0.4 * step + k, 2), -2.5 * k, 1.7) for step in range(6) for k in (1, 2, 3)]
PIECES = [
    *(bytes([code]) for code in b"\0\t\n\r \"#%',-./0:;=e|\xff"),
    *b"nan inf 1e308 -1e19 1e-320 0x1f 1_0 \xef\xbb\xbf \xff\xfe fps x/m time id z { [".split(),
    "\u0663\u00b2\u2028\x85".encode(), b"9" * 400, b"# framerate: 0\n", b"," * 50,
]  # fmt: skip
OPTIONS = [{}, {"fps": 25}, {"fps": 25}, {"time_unit": "ns"}, {"fps": 9, "columns": "frame,id,x,y"}]


def damaged(rng):
    separator, columns = rng.choice(",;\t "), rng.choice([(0, 1, 2, 3), range(5), (0, 2, 3)])
    header = [("frame", "id", "x", "y", "z")] * rng.randrange(2)
    lines = (separator.join(str(row[k]) for k in columns) for row in header + ROWS)
    content = bytearray("\n".join(lines).encode(rng.choice(["utf-8"] * 5 + ["utf-16"])))
    for _ in range(rng.choice([0, 0, 1, 1, 2, 4, 30])):
        at, piece = rng.randrange(len(content) + 1), rng.choice([*PIECES, b"", rng.randbytes(5)])
        if rng.random() < 0.2:
            content = content.replace(content[at : at + 1] or b"\n", piece[:9])
        else:
            content[at : at + rng.choice([0, 1, 3, 40])] = piece
    return bytes(content[: rng.choice([None, None, None, rng.randrange(200)])])


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(8))
def test_damaged_files_and_random_bytes(read, seed):
    rng, accepted = random.Random(seed), 0
    for _ in range(150):
        content = damaged(rng) if rng.random() < 0.9 else rng.randbytes(rng.randrange(300))
        try:
            tracks = read(content, **rng.choice(OPTIONS))
        except ValueError as error:
            assert "tracks.txt: " in str(error)
            assert len(str(error)) < 1000
            continue
        doubts_about(tracks, 1.0)
        assert np.isfinite(tracks.points).all()
        assert 0 < tracks.duration < np.inf
        accepted += 1
    assert 3 < accepted < 100


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"1," * 100_000, "over 100,000 characters"),
        (b"1," * 5000, "5,000 columns"),
        (b"1," * 1500 + b"\n1" * 100_000, "far fewer"),
        (b'0,1,2,3\n"' + b"1,2,3,4\n" * 10_000, "unclosed quote"),
        (b"# " + b"1 " * 40_000 + b"\n" * 100_000, "found no row"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_files_that_would_take_long_are_refused_first(read, content, cause):
    with pytest.raises(ValueError, match=cause):
        read(content, fps=25)
