"""Starting values: label the observations roughly, then take moments.

The last part of each ended episode goes to its outcome, known states to themselves, and the rest
to k-means clusters of values smoothed over time. Restarts differ in the size of that last part,
in the smoothing and in the clusters' seeds.
"""

import numpy as np

from hasmm_ppl._types import Floats, Ints
from hasmm_ppl.data.records import CENSORED, Records
from hasmm_ppl.learning.scales import typical_gap, typical_length, units_of
from hasmm_ppl.model import HASMM
from hasmm_ppl.model.kernels import correlation

_LAST_PARTS = (0.3, 0.12, 0.5, 0.2)
_SMOOTHING_ROWS = (1, 3, 0)
_UNLABELLED = -1


def starting_model(
    blank: HASMM, records: Records, restart: int, variance_floor: float, rng: np.random.Generator
) -> HASMM:
    """A guess with exponential stays and no duration dependence, where `fixed` then holds them."""
    units = units_of(records)
    last_part = _LAST_PARTS[restart % len(_LAST_PARTS)]
    episode = np.repeat(np.arange(records.n_episodes), np.diff(records.offsets))
    z = np.clip((records.values - units.centre) / units.spread, -8, 8)
    features = _smooth(z, episode, _SMOOTHING_ROWS[restart % len(_SMOOTHING_ROWS)])
    label = _cluster(blank, features, _evident_labels(records, episode, last_part), rng)

    mean = np.array([_mean(z[label == i], pseudo_count=1) for i in range(blank.n_states)])
    residual = z - mean[label]
    total = _pooled_covariance(residual, blank.independent[0], 4 * variance_floor)
    length_scale, process_share = _time_structure(blank, records, episode, residual, total)
    noise = np.maximum((1 - process_share) * np.diag(total), variance_floor)
    if blank.kernels[0] == "white":
        process_share, noise = 1.0, np.full_like(noise, variance_floor)
    return blank.replace(
        mean=units.centre + mean * units.spread,
        covariance=process_share * total * np.outer(units.spread, units.spread),
        noise_variance=noise * units.spread**2,
        length_scale=length_scale,
        **_chain(blank, records, last_part, units.time),
    )


def _mean(values: Floats, pseudo_count: float) -> Floats:
    return np.nansum(values, axis=0) / ((~np.isnan(values)).sum(axis=0) + pseudo_count)


def _smooth(z: Floats, episode: Ints, reach: int) -> Floats:
    """Means over `reach` rows either side within an episode; 0 where there is no reading."""
    seen, filled = ~np.isnan(z), np.nan_to_num(np.clip(z, -4, 4))
    total, count = filled.copy(), seen.astype(float)
    for lag in range(1, reach + 1):
        together = (episode[lag:] == episode[:-lag])[:, None]
        for into, source in ((total, filled), (count, seen)):
            into[lag:] += source[:-lag] * together
            into[:-lag] += source[lag:] * together
    return total / np.maximum(count, 1)


def _evident_labels(records: Records, episode: Ints, last_part: float) -> Ints:
    outcome = records.outcome[episode]
    late = (outcome != CENSORED) & (records.times >= (1 - last_part) * records.end_time[episode])
    known = records.permitted.sum(axis=1) == 1
    return np.where(known, records.permitted.argmax(axis=1), np.where(late, outcome, _UNLABELLED))


def _cluster(blank: HASMM, features: Floats, label: Ints, rng: np.random.Generator) -> Ints:
    """Give the unlabelled rows to transient states. A state with known rows keeps their centre."""
    from scipy.cluster.vq import vq

    transient, open_rows = np.flatnonzero(~blank.absorbing), label == _UNLABELLED
    if transient.size == 0 or not open_rows.any():
        return np.where(open_rows, rng.integers(blank.n_states, size=len(label)), label)
    points = features[open_rows]
    centres = points[rng.integers(len(points), size=len(transient))]
    nearest = np.full(len(points), -1)
    for _ in range(8):
        for k, state in enumerate(transient):
            members = features[label == state] if state in label else points[nearest == k]
            if len(members):
                centres[k] = members.mean(axis=0)
        # Rounding lets ties fall the same way in every unit.
        nearest = vq(points.round(6), centres.round(6))[0]
    labelled = label.copy()
    labelled[open_rows] = transient[nearest]
    return labelled


def _pooled_covariance(residual: Floats, independent: bool, floor: float) -> Floats:
    """Pairwise covariance, made positive definite. A stream never seen has variance 1."""
    seen, filled = (~np.isnan(residual)).astype(float), np.nan_to_num(residual)
    pairs = seen.T @ seen
    covariance = (filled.T @ filled + np.diag(np.diag(pairs) < 3)) / (pairs + 1)
    spread = np.sqrt(np.maximum(np.diag(covariance), floor))
    if independent:
        return np.diag(spread**2)
    values, vectors = np.linalg.eigh(covariance / np.outer(spread, spread))
    dependence = (vectors * np.maximum(values, 0.1)) @ vectors.T
    scale = spread / np.sqrt(np.diag(dependence))
    return (dependence + dependence.T) / 2 * np.outer(scale, scale)


def _time_structure(
    blank: HASMM, records: Records, episode: Ints, residual: Floats, total: Floats
) -> tuple[Floats, float]:
    """Length scales and the process's share of the variance, by the likelihood of nearby pairs."""
    gap = typical_gap(records)
    scales = np.geomspace(gap, max(typical_length(records), gap), 10)
    shares = np.array([0.75, 0.5, 0.9])
    score = np.zeros((len(total), len(shares), len(scales)))
    for d, column in enumerate(residual.T):
        rows = np.flatnonzero(~np.isnan(column))[:3000]
        x, t, e = column[rows] / np.sqrt(total[d, d]), records.times[rows], episode[rows]
        for lag in (1, 3):
            first = np.flatnonzero(e[lag:] == e[:-lag])
            a, b, apart = x[first], x[first + lag], t[first + lag] - t[first]
            rho = shares[:, None, None] * correlation(blank.kernels[0], apart / scales[:, None])
            distance = (a**2 - 2 * rho * a * b + b**2) / (1 - rho**2)
            score[d] -= (np.log(1 - rho**2) + distance).sum(axis=-1)
    pooled = score.sum(axis=0).round(6)
    share, scale = np.unravel_index(pooled.argmax(), pooled.shape)
    if blank.independent[0]:
        return scales[score[:, share].round(6).argmax(axis=1)], float(shares[share])
    return np.full(len(total), scales[scale]), float(shares[share])


def _chain(blank: HASMM, records: Records, last_part: float, time: float) -> dict[str, Floats]:
    """About two transient stays an episode, and each ending as often as it was seen."""
    ends, others = blank.absorbing, max(int((~blank.absorbing).sum()) - 1, 1)
    endings = np.array([np.count_nonzero(records.outcome == i) + 0.5 for i in range(len(ends))])
    ending_share = endings / (records.n_episodes + 1)
    initial = np.where(ends, 0.1 * ending_share, 1 / (others + 1))
    odds = np.where(ends, ending_share, 1 / others)
    return {
        "initial": initial / initial.sum(),
        "rate": 1 / (time * np.where(ends, last_part, (1 - last_part) / 2)),
        "eta": np.log(odds) * blank.allowed,
    }
