"""The statistics that several checks share: tests of ranks and of proportions, and their power.

Each test reports `detectable`, the smallest effect against which it has 95% power. This says what a
pass rules out. It is infinite if the test has that power against no effect.

The test that ranks are uniform is exact. Of n uniform ranks in 0..L, the number C_k below k is
Binomial(n, k / (L + 1)). The statistic is gamma, the smallest two-sided tail probability of any C_k
(Säilynoja, Bürkner and Vehtari 2022). Its null distribution is the probability that a counting
process remains inside a band, which a recursion over k gives. So a quantity fails exactly when its
ECDF leaves the band.
"""

from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import betaincinv, gammaln, ndtri
from scipy.stats import binom, hypergeom, rankdata

from hasmm_ppl._types import Bools, Floats, Ints

NO_RANK = -1
MAX_POINTS = 99
POWER = 0.95


def quantity_table(names: Iterable[str], effect_measure: str, **columns: Any) -> xr.Dataset:
    """A table of tests, with a row for each quantity. It needs `p_value` and `effect_size`."""
    return xr.Dataset(
        {key: ("quantity", np.asarray(column)) for key, column in columns.items()},
        coords={"quantity": np.array(list(names), object)},
        attrs={"effect_measure": effect_measure},
    )


def rank_among(truth: Floats, draws: Floats, rng: np.random.Generator) -> Ints:
    """The number of `draws` (..., L) below `truth` (...), with ties broken at random.

    Values that differ only by rounding count as tied. Otherwise two ways of computing the same
    number would be ordered the same way every time.
    """
    tied = np.isclose(draws, truth[..., None], rtol=1e-9, atol=1e-12)
    below = (draws < truth[..., None]) & ~tied
    return below.sum(axis=-1) + rng.integers(tied.sum(axis=-1) + 1)


def rank_of_quantile(quantile: Floats, draws: int) -> Ints:
    """The rank in 0..draws that a uniform number falls in; NO_RANK for NaN."""
    rank = np.minimum(np.floor(quantile * (draws + 1)), draws)
    return np.where(np.isnan(rank), NO_RANK, rank).astype(np.int64)


def uniformity_tests(
    ranks: Sequence[Ints] | Ints, names: Sequence[str], draws: int, false_alarm_rate: float
) -> xr.Dataset:
    """Test that each quantity's ranks are uniform. The bands hold jointly over all quantities."""
    edges, fraction = _edges(draws), _edges(draws) / (draws + 1)
    present = {name: r[r != NO_RANK] for name, r in zip(names, ranks, strict=True)}
    present = {name: r for name, r in present.items() if len(r)}
    size = np.array([len(r) for r in present.values()], np.int64)
    ecdf, lower, upper = np.empty((3, len(present), len(edges)))
    p_value, detectable = np.empty((2, len(present)))
    for q, (rank, n) in enumerate(zip(present.values(), size, strict=True)):
        below = np.searchsorted(np.sort(rank), edges)
        tail = np.minimum(binom.cdf(below, n, fraction), binom.sf(below - 1, n, fraction))
        p_value[q] = probability_of_leaving(2 * tail.min(), n, draws)
        ecdf[q] = below / n
        band = simultaneous_band(n, draws, false_alarm_rate / len(present))
        lower[q], upper[q] = band / n
        # The departure may lie at any fraction, so the widest part of the band counts.
        detectable[q] = detectable_beyond(band, n, fraction).max()
    departure = ecdf - fraction
    tests = quantity_table(
        present,
        "largest departure of the rank ECDF from uniform",
        p_value=p_value,
        effect_size=[row[np.abs(row).argmax()] for row in departure],
        detectable=detectable,
        count=size,
    )
    curves = {"ecdf": ecdf, "lower": lower, "upper": upper}
    tests = tests.assign({key: (("quantity", "fraction"), c) for key, c in curves.items()})
    return tests.assign_coords(fraction=fraction).assign_attrs(draws=draws)


def stored_rank_tests(runs: xr.Dataset, draws: int, false_alarm_rate: float) -> xr.Dataset:
    """Test and store `runs.rank` (replication, quantity), which is NaN for failed replications."""
    if "rank" not in runs:
        return uniformity_tests([], [], draws, false_alarm_rate)
    rank = runs["rank"].fillna(NO_RANK).astype(np.int32)
    tests = uniformity_tests(rank.values.T, list(runs.quantity.values), draws, false_alarm_rate)
    return tests.assign(rank=rank)


def probability_of_leaving(gamma: float, n: int, draws: int) -> float:
    """P(some C_k has a two-sided tail probability of at most gamma), for uniform ranks."""
    fraction = _edges(draws) / (draws + 1)
    union_bound = gamma * len(fraction)
    if union_bound < 1e-8 or gamma >= 1:  # Below this, 1 - P(inside) is lost in rounding.
        return min(union_bound, 1.0)
    # Given their total n, independent Poisson counts are multinomial.
    lower, upper = (np.concatenate([[0], edge, [n]]) for edge in binomial_band(n, fraction, gamma))
    inside = np.ones(1)
    for k, width in enumerate(np.diff(fraction, prepend=0.0, append=1.0)):
        if lower[k + 1] > upper[k + 1]:
            return 1.0
        steps = np.arange(lower[k + 1] - upper[k], upper[k + 1] - lower[k] + 1)
        inside = np.convolve(_poisson(steps, n * width), inside, mode="valid")
    return float(np.clip(1 - inside[0] / _poisson(n, n), 0.0, 1.0))


@lru_cache(maxsize=256)
def simultaneous_band(n: int, draws: int, rate: float) -> Ints:
    """(2, points) the narrowest band that the C_k leave with probability at most `rate`."""
    safe, unsafe = rate / len(_edges(draws)), 1.0
    while unsafe > safe * 1.0001:
        gamma = np.sqrt(safe * unsafe)
        if probability_of_leaving(gamma, n, draws) <= rate:
            safe = gamma
        else:
            unsafe = gamma
    return binomial_band(n, _edges(draws) / (draws + 1), safe)


def binomial_tests(
    names: Sequence[str],
    effect_measure: str,
    successes: Ints,
    trials: Ints,
    probability: Floats | float,
    false_alarm_rate: float,
) -> xr.Dataset:
    """Test each quantity's proportion of successes against its `probability`."""
    return quantity_table(
        names,
        effect_measure,
        p_value=binomial_p_value(successes, trials, probability),
        effect_size=successes / trials - probability,
        detectable=detectable_share(trials, probability, false_alarm_rate / max(len(names), 1)),
    )


def binomial_p_value(successes: Ints, trials: Ints | int, probability: Floats | float) -> Floats:
    """Twice the smaller binomial tail.

    This is conservative if `probability` is the mean of unequal ones: the binomial has the heavier
    tails (Hoeffding 1956).
    """
    below, above = (
        binom.cdf(successes, trials, probability),
        binom.sf(successes - 1, trials, probability),
    )
    return np.minimum(2 * np.minimum(below, above), 1.0)


def two_proportions_p_value(
    hits: Floats, size: Floats, other: Floats, other_size: Floats
) -> Floats:
    """Twice the smaller tail of Fisher's exact test, with the counts rounded to whole numbers."""
    a, n, b, m = (np.round(count) for count in (hits, size, other, other_size))
    below, above = hypergeom.cdf(a, n + m, a + b, n), hypergeom.sf(a - 1, n + m, a + b, n)
    return np.minimum(2 * np.minimum(below, above), 1.0)


def cautious_t(values: Floats, error: Floats) -> Floats:
    """The absolute value of Student's t for each column's mean, whose standard error is `error`.

    Skewness inflates t on one side, so Hall's (1992) corrected statistic is used if it is smaller.
    """
    mean = values.mean(axis=0)
    t, skew = mean / error, ((values - mean) ** 3).sum(axis=0) / (len(values) * error) ** 3
    return np.minimum(np.abs(t), np.abs(t + skew * t**2 / 3 + skew**2 * t**3 / 27 + skew / 6))


def _poisson(count: Ints | int, mean: float) -> Floats:
    """The Poisson probability, without the overhead of scipy.stats. It is 0 for negative counts."""
    return np.exp(count * np.log(mean) - mean - gammaln(np.maximum(count + 1, 0)))


def _edges(draws: int) -> Ints:
    return np.linspace(1, draws, min(draws, MAX_POINTS)).round().astype(np.int64)


def detectable_mean(
    standard_error: Floats, level: float, *, unevenness: Floats | float = 0.0
) -> Floats:
    """The detectable shift of a mean, in a two-sided normal test at `level`.

    A shift d that differs between replications adds (d * unevenness)^2 to the squared standard
    error, which lowers the power.
    """
    needed = ndtri(POWER) - ndtri(level / 2)
    with np.errstate(divide="ignore", invalid="ignore"):
        shift = needed * standard_error / np.sqrt(1 - (needed * unevenness) ** 2)
    return np.where(shift > 0, shift, np.inf)


def detectable_share(trials: Ints | int, probability: Floats | float, level: float) -> Floats:
    """The detectable change in a probability, in the two-sided binomial test at `level`."""
    return detectable_beyond(binomial_band(trials, probability, level), trials, probability)


def detectable_beyond(band: Ints, trials: Ints | int, probability: Floats | float) -> Floats:
    """The change in `probability`, of either sign, that takes a binomial count out of its band.

    A side on which the band leaves no room, such as below for a rare event, is left out.
    """
    lower, upper = band
    # P(count > k) is the incomplete beta function I_p(k + 1, trials - k).
    rise = betaincinv(upper + 1, trials - upper, POWER) - probability
    fall = probability - betaincinv(lower, trials - lower + 1, 1 - POWER)
    change = np.fmax(np.where(upper < trials, rise, np.nan), np.where(lower > 0, fall, np.nan))
    return np.where(np.isnan(change), np.inf, change)


def detectable_difference(
    probability: Floats, size: Floats, other_size: Floats, level: float
) -> Floats:
    """The detectable change from `probability` in Fisher's exact test, in the direction of 1/2.

    That is the harder direction. The arcsine of a proportion's square root has the variance
    1 / (4 size), and Yates's correction is added.
    """
    rarer, step = np.minimum(probability, 1 - probability), 1 / size + 1 / other_size
    angle = np.arcsin(np.sqrt(rarer + step / 2)) + detectable_mean(np.sqrt(step) / 2, level)
    return np.where(angle < np.pi / 2, np.sin(angle) ** 2 - rarer, np.inf)


def binomial_band(trials: Ints | int, probability: Floats | float, level: float) -> Ints:
    """(2, ...) the counts whose two-sided tail probability exceeds `level`, beyond rounding."""
    tail = level / 2 * (1 + 1e-9)
    bounds = [
        binom.ppf(tail, trials, probability),
        trials - binom.ppf(tail, trials, 1 - probability),
    ]
    return np.array(bounds).astype(np.int64)


def autocorrelation_time(chains: Floats | Bools) -> Floats:
    """tau = 1 + 2 (rho_1 + rho_2 + ...) of the ranks along the last axis; NaN for a constant.

    The sum follows Geyer's initial monotone sequence, as in ArviZ, which is an optional dependency.
    The result is at least 1, so that no test takes credit for antithetic draws.
    """
    n = chains.shape[-1]
    centred = rankdata(chains, axis=-1) - (n + 1) / 2
    covariance = np.fft.irfft(np.abs(np.fft.rfft(centred, 2 * n)) ** 2)[..., : n - n % 2]
    varies = centred.any(axis=-1)
    correlation = covariance / np.where(varies, covariance[..., 0], 1.0)[..., None]
    pairs = correlation[..., 0::2] + correlation[..., 1::2]
    tau = 2 * np.minimum.accumulate(np.maximum(pairs, 0.0), axis=-1).sum(axis=-1) - 1
    return np.where(varies, np.maximum(tau, 1.0), np.nan)


def longest_autocorrelation_time(chains: Floats) -> float:
    """The largest tau among (..., draws) chains; 1 if all are constant."""
    return float(np.nanmax(autocorrelation_time(chains), initial=1.0))
