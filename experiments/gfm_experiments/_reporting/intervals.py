"""Means with their 95 % intervals. A sample has a row a run, and a column a scenario."""

import numpy as np
from scipy import stats

_RESAMPLES = 2000
_LARGEST_BOOTSTRAP = 5000
_AT_ONCE = 200

Interval = tuple[float, float]


def of_rate(successes: np.ndarray) -> Interval:
    """Wilson's. With several runs it also holds the bootstrap's, which alone can have no width."""
    runs, total = successes.shape
    counts = np.floor(successes.sum() / runs), np.ceil(successes.sum() / runs)
    ends = [stats.binomtest(int(one), total).proportion_ci(method="wilson") for one in counts]
    if runs > 1:
        ends.append(_over_both(successes, np.ones_like(successes)))
    return np.min(ends), np.max(ends)


def of_mean(sample: np.ndarray, counted: np.ndarray) -> Interval:
    """That of the `counted` values: a percentile bootstrap, or Student's for one large run."""
    values = sample[counted]
    if len(values) < 2 or np.isnan(values).any():
        return np.nan, np.nan
    if np.ptp(values) == 0:
        return values.mean(), values.mean()
    if len(sample) > 1:
        return _over_both(np.where(counted, sample, 0), counted)
    if len(values) > _LARGEST_BOOTSTRAP:
        return stats.ttest_1samp(values, 0).confidence_interval()
    return stats.bootstrap(
        (values,),
        np.mean,
        n_resamples=_RESAMPLES,
        batch=_AT_ONCE,
        method="percentile",
        rng=np.random.default_rng(0),
    ).confidence_interval


def _over_both(sample: np.ndarray, counted: np.ndarray) -> Interval:
    """Resample the runs and the scenarios. A drawn run plays all drawn scenarios, as it did.

    Very many scenarios are drawn in blocks, which leaves the variance of their mean as it is.
    """
    random, size = np.random.default_rng(0), sample.shape[1]
    starts = np.arange(0, size, -(-size // _LARGEST_BOOTSTRAP))
    tables = [np.add.reduceat(one.astype(float), starts, axis=1) for one in (sample, counted)]
    means = []
    for _ in range(_RESAMPLES // _AT_ONCE):
        runs, scenarios = (random.multinomial(n, [1 / n] * n, _AT_ONCE) for n in tables[0].shape)
        sums, counts = ((runs @ table * scenarios).sum(axis=1) for table in tables)
        means.append(sums[counts > 0] / counts[counts > 0])
    low, high = np.quantile(np.concatenate(means), [0.025, 0.975])
    return low, high
