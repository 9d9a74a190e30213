"""Speed, measured beside peers in the same run."""

from gfm_experiments._benchmarks.measurements import bench

__all__ = ["bench"]
