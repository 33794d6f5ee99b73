"""Single entries of a parameter that are held or tied, in a PyMC model.

The variable is declared whole, and its constrained entries are then replaced. Those that are
replaced keep their prior, and bear on nothing.
"""

from typing import Any, NoReturn

import numpy as np
import pytensor.tensor as pt

from hasmm_ppl._types import Floats
from hasmm_ppl.errors import InputError
from hasmm_ppl.model import HASMM
from hasmm_ppl.model.constraints import Constraints


class Entries:
    """The constraints on parameters that are not fixed as a whole."""

    def __init__(self, template: HASMM, constraints: Constraints) -> None:
        self._held, self._ties = dict(constraints.held), constraints.ties
        for name, own in template.declarations.items():
            if own.support == "simplex":  # A chance of 0 stays 0 unasked, and so one of 1 stays 1.
                possible = template.parameters[name] > 0
                self._held[name] = (
                    self._held[name] & possible & (possible.sum(axis=-1, keepdims=True) > 1)
                )
        self._asked = {name for name, held in self._held.items() if held.any()} | set(self._ties)
        self._asked -= constraints.whole
        self._met: dict[str, set[int]] = {}
        """The ties imposed so far on each field, which several families may declare in parts."""

    def __contains__(self, name: str) -> bool:
        return name in self._asked

    def impose(self, name: str, where: Any, start: Floats, free: Any) -> Any:
        """`free`, which covers the entries `where` of a field, with the constraints met."""
        source, met = np.arange(start.size), self._met.setdefault(name, set())
        tie = self._ties[name][where].ravel() if name in self._ties else np.full(start.size, -1)
        for number in np.unique(tie[tie >= 0]).tolist():
            if number in met:
                raise InputError(f"a PyMC model cannot tie entries of {name} across families")
            met.add(number)
            source[tie == number] = np.argmax(tie == number)
        return pt.where(self._held[name][where], start, free.ravel()[source].reshape(start.shape))

    def check_all_used(self) -> None:
        for name in sorted(self._asked - set(self._met)):
            self.refuse(name)

    @staticmethod
    def refuse(name: str) -> NoReturn:
        raise InputError(
            f"a PyMC model cannot hold or tie single entries of {name}; hold it whole, or "
            "give its variable a prior that is a function of (name, dims)"
        )
