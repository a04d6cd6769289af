"""The experiments of the paper. `python -m scripts.paper.reproduce` runs them."""
