"""How the project compiles, and the branch-free mathematics of its kernels."""
