"""The benchmarks that run on one checkout at a time.

`scripts.benchmark` runs each in a process of its own, as `python -m scripts.speed.catalogue NAME
EFFORT`. A benchmark is a function that takes the effort, which is the share of its usual work to
do, and returns Markdown. To add one, write that function and list it here.
"""

import pkgutil
import sys
from typing import NamedTuple


class Benchmark(NamedTuple):
    function: str  # "module:name" in this folder; imported late, as some need optional packages
    description: str


BENCHMARKS = {
    "time-limit": Benchmark(
        "real_time:time_limit", "The slowest steps in the crowd, with and without a time limit"
    ),
    "changing-obstacles": Benchmark(
        "real_time:changing_obstacles", "The slowest step and memory as obstacles come and go"
    ),
    "ipopt": Benchmark("closed_loop:ipopt", "Our three solvers against one IPOPT solve a step"),
    "cbfpy": Benchmark("closed_loop:cbfpy", "Our step against that of cbfpy"),
    "vector": Benchmark("closed_loop:vector", "256 robots in a vector environment, against cbfpy"),
    "batches": Benchmark("own_env:batches", "A batch against a loop of single filters"),
    "masks": Benchmark("own_env:masks", "An action mask against a filtered step"),
    "training": Benchmark("throughput:training", "PPO's training time with and without a filter"),
    "jobs": Benchmark("throughput:jobs", "An evaluation on one process and on two"),
    "horizon": Benchmark("closed_loop:horizon", "A step with horizons of 15, 30 and 60"),
    "scaling": Benchmark("scaling:scaling", "Replayed steps with more obstacles or stages"),
    "look-ahead": Benchmark("scaling:look_ahead", "A step with a short dt, and with each preset"),
    "walls": Benchmark("scaling:walls", "A step among up to a million wall segments"),
    "scans": Benchmark("scans:scans", "A lidar's ScanMap against a known map, and its memory"),
    "arms": Benchmark("arms:arms", "A step and the start-up of three real arms"),
    "teams": Benchmark("teams:teams", "A team's filter against lone filters and ORCA"),
    "tracker": Benchmark("tracker:tracker", "The tracker's step for 10 to 1,000 obstacles"),
    "environments": Benchmark(
        "environments:environments", "The built-in environments' own steps and frames"
    ),
    "start-up": Benchmark("throughput:start_up", "A new process, from its start to step 20"),
    "memory": Benchmark("throughput:memory", "The size of a process over a long run"),
    "tracks": Benchmark("throughput:tracks", "The time and memory to read a track file"),
}


def main() -> None:
    name, effort = sys.argv[1:]
    benchmark = pkgutil.resolve_name(f"scripts.speed.{BENCHMARKS[name].function}")
    print(benchmark(float(effort)))


if __name__ == "__main__":
    main()
