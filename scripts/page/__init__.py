"""The parts of docs/results.md, which `python -m scripts.results` measures."""
