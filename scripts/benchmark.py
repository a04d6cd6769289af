"""Time the filter. Run it on an otherwise idle machine; it needs the `benchmark` extra.

python scripts/benchmark.py [--only ipopt cbfpy ...] [--quick]
"""

import argparse
import os
import warnings

# Before NumPy loads: every solver gets one thread.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")

import benchmark_filter
import benchmark_own_env
import benchmark_peers
import benchmark_real_time
import benchmark_scenes
import benchmark_throughput
import benchmark_tracker

PARTS = {
    "time-limit": benchmark_real_time.time_limit,
    "changing-obstacles": benchmark_real_time.changing_obstacles,
    "ipopt": benchmark_peers.ipopt,
    "cbfpy": benchmark_peers.cbfpy,
    "vector": benchmark_peers.vector,
    "batches": benchmark_own_env.batches,
    "masks": benchmark_own_env.masks,
    "training": benchmark_throughput.training,
    "horizon": benchmark_peers.horizon,
    "scaling": benchmark_filter.scaling,
    "look-ahead": benchmark_filter.look_ahead,
    "walls": benchmark_filter.walls,
    "tracker": benchmark_tracker.tracker,
    "scenes": benchmark_scenes.scenes,
    "start-up": benchmark_throughput.start_up,
    "jobs": benchmark_throughput.jobs,
    "tracks": benchmark_throughput.tracks,
    "memory": benchmark_throughput.memory,
}


def main() -> None:
    parser = argparse.ArgumentParser(description="Time the filter.")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--quick", action="store_true", help="a twentieth of the work")
    options = parser.parse_args()
    warnings.filterwarnings("ignore", "horizon=5 is too short")  # one row times just that
    for name in options.only:
        print(f"## {name}\n\n{PARTS[name](0.05 if options.quick else 1.0)}\n", flush=True)


if __name__ == "__main__":
    main()
