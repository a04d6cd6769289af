"""The benchmarks that `python -m scripts.benchmark` runs."""
