"""Read a track file, and print the seconds and the added peak megabytes. It needs Linux."""

import sys
import time
from pathlib import Path

from ccmpc_gym.tracks.reader import read_tracks


def peak_megabytes() -> float:
    status = Path("/proc/self/status").read_text()
    kilobytes = status.partition("VmHWM:")[2].split()[0]
    return int(kilobytes) / 1e3


def main(path: str) -> None:
    peak_before = peak_megabytes()
    began = time.process_time()
    read_tracks(path, fps=25)
    print(f"{time.process_time() - began:.2f} {peak_megabytes() - peak_before:.0f}")


if __name__ == "__main__":
    main(sys.argv[1])
