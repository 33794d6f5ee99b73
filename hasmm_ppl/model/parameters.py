"""The numbers of a model, as arrays over N states, D streams and C covariate terms."""

from typing import Any, NamedTuple

import numpy as np

from hasmm_ppl._types import Floats

KERNELS = ("squared_exponential", "matern12", "matern32", "matern52", "white")


class Parameters(NamedTuple):
    """Every continuous parameter. A gradient has the same fields and shapes.

    Entries that the model's structure leaves unused are ignored, and have gradient zero.
    """

    initial: Floats
    """(N,) chance of starting in each state."""
    shape: Floats
    """(N,) Gamma shape of a stay."""
    rate: Floats
    """(N,) Gamma rate of a stay."""
    eta: Floats
    """(N, N) logit of moving from i to j after a stay of length 0."""
    beta: Floats
    """(N, N) growth of that logit per unit of time in i."""
    mean: Floats
    """(N, D) mean of each stream."""
    covariance: Floats
    """(N, D, D) covariance of the streams' processes. Its gradient is symmetric."""
    noise_variance: Floats
    """(N, D) variance of the measurement noise."""
    length_scale: Floats
    """(N, D) length scales. Unless a state's streams are independent, column 0 serves all."""
    sampling_rate: Floats
    """(N,) Poisson rate of observation times."""
    sampling_observed: Floats
    """(N, D) chance that a stream is measured at one of them."""
    initial_effect: Floats
    """(N, C) effect of a covariate term on the logit of `initial`."""
    stay_effect: Floats
    """(N, C) effect on the log of the mean stay."""
    transition_effect: Floats
    """(N, N, C) effect on `eta`."""
    mean_effect: Floats
    """(N, D, C) effect on `mean`."""

    @classmethod
    def zeros(cls, n_states: int, n_streams: int, n_terms: int = 0) -> "Parameters":
        n, d, c = n_states, n_streams, n_terms
        chain = [(n,), (n,), (n,), (n, n), (n, n)]
        emission = [(n, d), (n, d, d), (n, d), (n, d), (n,), (n, d)]
        effects = [(n, c), (n, c), (n, n, c), (n, d, c)]
        return cls(*(np.zeros(shape) for shape in chain + emission + effects))

    @classmethod
    def neutral(cls, n_states: int, n_streams: int, n_terms: int = 0, **given: Any) -> "Parameters":
        """Unit stays, variances and rates and no effects, except for the fields given."""
        neutral = cls.zeros(n_states, n_streams, n_terms)
        for name in ("shape", "rate", "length_scale", "sampling_rate", "sampling_observed"):
            getattr(neutral, name)[:] = 1.0
        neutral.initial[:] = 1 / n_states
        neutral.covariance[:] = np.eye(n_streams)
        for name, value in given.items():
            getattr(neutral, name)[:] = value
        return neutral

    def at(self, terms: Floats) -> "Parameters":
        """The parameters of an episode with these covariate terms, shape (C,); no effects left."""
        if terms.size == 0:
            return self
        initial = self.initial * self._initial_tilt(terms)
        return self._replace(
            initial=initial / initial.sum(),
            rate=self.rate * np.exp(-self.stay_effect @ terms),
            eta=self.eta + self.transition_effect @ terms,
            mean=self.mean + self.mean_effect @ terms,
            **{name: getattr(self, name)[..., :0] for name in EFFECTS},
        )

    def pull_back(self, terms: Floats, gradient: "Parameters") -> "Parameters":
        """Turn a gradient with respect to `self.at(terms)` into one with respect to `self`."""
        if terms.size == 0:
            return gradient
        local = self.at(terms)
        centred = gradient.initial - gradient.initial @ local.initial
        tilt = self._initial_tilt(terms)
        return gradient._replace(
            initial=centred * tilt / (self.initial @ tilt),
            rate=gradient.rate * local.rate / self.rate,
            initial_effect=np.multiply.outer(centred * local.initial, terms),
            stay_effect=np.multiply.outer(-gradient.rate * local.rate, terms),
            transition_effect=np.multiply.outer(gradient.eta, terms),
            mean_effect=np.multiply.outer(gradient.mean, terms),
        )

    def _initial_tilt(self, terms: Floats) -> Floats:
        logit = self.initial_effect @ terms
        # Only a state of chance zero can reach the cap, which keeps 0 * inf out of the product.
        return np.exp(np.minimum(logit - logit[self.initial > 0].max(), 300))

    def plus(self, other: "Parameters", weight: float = 1.0) -> "Parameters":
        """`self + weight * other`, field by field."""
        return Parameters(*(a + weight * b for a, b in zip(self, other, strict=True)))


EFFECTS = ("initial_effect", "stay_effect", "transition_effect", "mean_effect")
