"""Fixed walls: what users build, the index that finds those nearby, and their kernels."""
