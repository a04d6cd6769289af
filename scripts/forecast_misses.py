"""How often the forecast's 99% region misses the obstacles of a recording, and how large it is.

python scripts/forecast_misses.py crowds_zara02.txt --fps 25
"""

import argparse
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from scipy.stats import chi2
from tables import markdown

from ccmpc_gym import KalmanForecaster, Tracker
from ccmpc_gym.envs.detector import Detector
from ccmpc_gym.tracks.reader import read_tracks
from ccmpc_gym.tracks.replay import Tracks

DT, RADIUS, STAGES = 0.1, 0.5, (5, 15)
POOR = {"detector_noise": 0.05, "detector_misses": 0.1, "detector_ids": False}
CASES: tuple[tuple[str, Any, dict[str, Any]], ...] = (
    ("Clean", KalmanForecaster(DT, RADIUS, position_sd=0.001), {}),
    ("Clean", Tracker(DT, RADIUS), {}),
    ("Poor", Tracker(DT, RADIUS), POOR),
    ("Poor, 5 Hz", Tracker(DT, RADIUS), POOR | {"detector_hz": 5}),
)


def outcomes(
    tracks: Tracks, forecaster: Any, detector: Detector, seed: int, restart: float
) -> list[list[tuple[bool, float]]]:
    """For each of `STAGES`: whether each forecast missed, and its region's radius.

    Obstacles are paired with tracks by where they are now. One with no track yet has no forecast.
    """
    generator, box = np.random.default_rng(seed), np.zeros((2, tracks.dim))
    region = chi2.ppf(0.99, tracks.dim)
    found: list[list[tuple[bool, float]]] = [[] for _ in STAGES]
    for step in range(int(tracks.duration / DT)):
        if restart and step % round(restart / DT) == 0:
            forecaster.reset()
        present = tracks.present(step * DT, step * DT)
        truth = tracks.positions(present, step * DT)
        named, radii = dict(zip(present, truth, strict=True)), np.full(len(truth) + 1, RADIUS)
        if detector == Detector():
            forecaster.update(named)
        else:
            has_frame = detector.has_frame(step, DT)
            forecaster.update(detector.frame(named, radii, box, generator) if has_frame else None)
        forecast = forecaster.forecast(max(STAGES), tracks.dim)
        real, rows = linear_sum_assignment(cdist(truth, forecast.means[:, 0], "sqeuclidean"))
        for stage, results in zip(STAGES, found, strict=True):
            then = (step + stage) * DT
            stays = tracks.last[present[real]] >= then
            later, kept = tracks.positions(present[real[stays]], then), rows[stays]
            misses = np.linalg.norm(later - forecast.means[kept, stage], axis=1)
            reach = np.sqrt(region * forecast.covariances[kept, stage, 0, 0])
            results += zip(misses > reach, reach, strict=True)
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description="The forecast's misses on a recording.")
    parser.add_argument("tracks")
    parser.add_argument("--fps", type=float)
    parser.add_argument("--columns")
    parser.add_argument("--seed", type=int, default=0, help="of the detector's errors")
    parser.add_argument("--restart", type=float, default=0, help="seconds between two resets")
    options = parser.parse_args()
    tracks, rows = read_tracks(options.tracks, options.fps, columns=options.columns), []
    for name, forecaster, flaws in CASES:
        rows.append([name, f"`{type(forecaster).__name__}`"])
        run = forecaster, Detector(**flaws), options.seed, options.restart
        for results in outcomes(tracks, *run):
            missed, reach = np.transpose(results)
            rows[-1] += [f"{missed.mean():.2%}", f"{np.median(reach):.2f}"]
    leads = (f"Misses at {stage * DT:g} s" for stage in STAGES)
    header = [cell for lead in leads for cell in (lead, "Median radius, m")]
    print(markdown(["Detections", "Forecaster", *header], rows))


if __name__ == "__main__":
    main()
