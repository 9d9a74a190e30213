"""The studies of Arjomandi-Nezhad, Guo, Pal and Varagnolo (arXiv:2308.01020).

A study is a function that takes a `Lab`, writes figures with their data, and yields findings.
Single responses use Bonmin; sweeps use `mpc-fast`, which has the same optimum.
"""
