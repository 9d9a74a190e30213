"""The mixed-integer MPC of Arjomandi-Nezhad et al. (arXiv:2308.01020), with two solvers."""
