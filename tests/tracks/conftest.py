import pytest

from ccmpc_gym.tracks.reader import read_tracks


@pytest.fixture
def read(tmp_path):
    def run(content, **options):
        path = tmp_path / "tracks.txt"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_tracks(path, **options)

    return run
