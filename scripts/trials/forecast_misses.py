"""Measure how often the forecast's 99% region misses the obstacles of a recording, and its size.

python -m scripts.trials.forecast_misses crowds_zara02.txt --fps 25
"""

import argparse
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from scipy.stats import chi2

from ccmpc_gym import KalmanForecaster, Tracker
from ccmpc_gym.envs.detector import Detector
from ccmpc_gym.tracks.reader import read_tracks
from ccmpc_gym.tracks.replay import Tracks
from scripts.tables import markdown

DT = 0.1  # seconds
RADIUS = 0.5  # metres, of each obstacle
STAGES = (5, 15)  # the steps ahead at which a forecast is judged
CONFIDENCE = 0.99
POOR: dict[str, Any] = {"detector_noise": 0.05, "detector_misses": 0.1, "detector_ids": False}


class Case(NamedTuple):
    """One row of the table."""

    name: str
    forecaster: Any
    detector: Detector


@dataclass
class Regions:
    """Holds, for each forecast of one stage, its region's radius and whether that missed."""

    radii: list[float] = field(default_factory=list)
    missed: list[bool] = field(default_factory=list)


def judge_forecasts(tracks: Tracks, case: Case, seed: int, restart: float) -> dict[int, Regions]:
    """Replay the recording, and return the regions for each of `STAGES`.

    Obstacles are paired with tracks by where they are now. One with no track yet has no forecast.

    Args:
        tracks: the recording.
        case: the detector and the forecaster.
        seed: that of the detector's errors.
        restart: the seconds between two resets of the forecaster, or 0 for none.
    """
    generator = np.random.default_rng(seed)
    squared_deviations = chi2.ppf(CONFIDENCE, tracks.dim)
    regions = {stage: Regions() for stage in STAGES}
    for step in range(int(tracks.duration / DT)):
        if restart and step % round(restart / DT) == 0:
            case.forecaster.reset()
        present = tracks.present(step * DT, step * DT)
        truth = tracks.positions(present, step * DT)
        positions = dict(zip(present, truth, strict=True))
        case.forecaster.update(_detect(case.detector, positions, tracks.dim, step, generator))
        forecast = case.forecaster.forecast(max(STAGES), tracks.dim)
        distances = cdist(truth, forecast.means[:, 0], "sqeuclidean")
        true_indices, forecast_indices = linear_sum_assignment(distances)
        paired = present[true_indices]
        for stage in STAGES:
            then = (step + stage) * DT
            stays = tracks.last[paired] >= then
            indices = forecast_indices[stays]
            errors = tracks.positions(paired[stays], then) - forecast.means[indices, stage]
            radii = np.sqrt(squared_deviations * forecast.covariances[indices, stage, 0, 0])
            regions[stage].radii.extend(radii)
            regions[stage].missed.extend(np.linalg.norm(errors, axis=1) > radii)
    return regions


def _detect(
    detector: Detector, positions: dict, dim: int, step: int, generator: np.random.Generator
) -> Any:
    if detector == Detector():  # it has no flaw
        return positions
    if not detector.has_frame(step, DT):
        return None
    radii = np.full(len(positions) + 1, RADIUS)
    return detector.frame(positions, radii, np.zeros((2, dim)), generator)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("tracks", help="the recording's file")
    parser.add_argument("--fps", type=float, help="its frames in a second")
    parser.add_argument("--columns", help="as for ccmpc-gym evaluate")
    parser.add_argument("--seed", type=int, default=0, help="of the detector's errors")
    parser.add_argument("--restart", type=float, default=0, help="seconds between two resets")
    options = parser.parse_args()
    tracks = read_tracks(options.tracks, options.fps, columns=options.columns)
    cases = [
        Case("Clean", KalmanForecaster(DT, RADIUS, position_sd=0.001), Detector()),
        Case("Clean", Tracker(DT, RADIUS), Detector()),
        Case("Poor", Tracker(DT, RADIUS), Detector(**POOR)),
        Case("Poor, 5 Hz", Tracker(DT, RADIUS), Detector(**POOR, detector_hz=5)),
    ]
    header = ["Detections", "Forecaster"]
    for stage in STAGES:
        header += [f"Misses at {stage * DT:g} s", "Median radius, m"]
    rows = []
    for case in cases:
        row = [case.name, f"`{type(case.forecaster).__name__}`"]
        for regions in judge_forecasts(tracks, case, options.seed, options.restart).values():
            row += [f"{np.mean(regions.missed):.2%}", f"{np.median(regions.radii):.2f}"]
        rows.append(row)
    print(markdown(header, rows))


if __name__ == "__main__":
    main()
