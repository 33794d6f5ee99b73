"""The state of a fit between iterations, and the JSON file from which a killed fit resumes.

Likelihood fits and training for prognosis share this mechanism. Each has a file format of its own,
because their optimisers have different states.
"""

import hashlib
import json
import math
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from numbers import Integral
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any, NamedTuple, TypeVar

import numpy as np

from hasmm_ppl._files import check_format, read_json, write_json
from hasmm_ppl._names import named
from hasmm_ppl._types import Floats, PathLike
from hasmm_ppl.data import Cohort
from hasmm_ppl.errors import InputError
from hasmm_ppl.learning.information import WeightedSojourns
from hasmm_ppl.learning.problem import Problem, Request, episode_weights
from hasmm_ppl.model import HASMM

Decoded = TypeVar("Decoded")

VERSION = 1
# The values of the settings that an older file may lack.
_UNLESS_STORED: dict[str, Any] = {
    "cohort": None,
    "known states at entry": False,
    **{name: [] for name in ("stays", "hazards", "families", "tied", "effects", "moves")},
    **{"teacher": None, "late_after": None, "acute_states": 0},
}


class State(NamedTuple):
    """Everything that the next iteration of a likelihood fit needs."""

    vector: Floats
    """Where the next iteration starts."""
    best: Floats
    """The estimate to return if the fit stops now."""
    previous: Floats
    """Where the last iteration started."""
    pairs: Floats
    """(k, 2, coordinates) the secant pairs of MCEM's M-step."""
    sums: Floats
    """(3, 2, coordinates) the sums of mini-batch iterates and gradients, by quarter of a cycle."""
    examples: WeightedSojourns
    """A sample of the sojourns that the last iteration drew."""
    iteration: int = 0
    draws: int = 0
    promised: float = np.inf
    """The gain that the last iteration measured on its own paths or meshes."""
    stop_reason: str | None = None

    @classmethod
    def at(cls, vector: Floats, draws: int = 0) -> "State":
        size = len(vector)
        pairs, sums = np.zeros((0, 2, size)), np.zeros((3, 2, size))
        examples = WeightedSojourns.from_columns(np.zeros((8, 0)))
        return cls(vector, vector, vector, pairs, sums, examples, draws=draws)

    @classmethod
    def decode(cls, stored: dict[str, Any], problem: Problem) -> "State":
        """The state that a checkpoint holds. It raises ValueError unless that suits the problem."""
        size = len(problem.space)
        shapes = {
            **dict.fromkeys(("vector", "best", "previous"), (size,)),
            "pairs": (len(stored["pairs"]), 2, size),
            "sums": (3, 2, size),
        }
        examples = finite(stored["examples"], (8, len(stored["examples"][0])))
        state = cls(
            **{name: finite(stored[name], shape) for name, shape in shapes.items()},
            examples=WeightedSojourns.from_columns(examples),
            iteration=int(stored["iteration"]),
            draws=int(stored["draws"]),
            promised=math.inf if stored["promised"] is None else float(stored["promised"]),
            stop_reason=stored["stop_reason"],
        )
        sizes = [[problem.records.n_episodes], [problem.space.base.n_states]]
        if (examples[:2] >= sizes).any() or (examples < 0).any():
            raise ValueError("its sojourns do not match the cohort")
        if state.iteration < 0 or state.draws < 1:
            raise ValueError("its counts must be positive")
        if state.stop_reason not in (None, "converged", "monte_carlo_noise", "stalled"):
            raise ValueError("its stop_reason is unknown")
        return state


class Row(NamedTuple):
    """What an iteration adds to the trace. It describes the model at the iteration's start."""

    log_likelihood: float
    draws: int
    steps: int
    ess: float


TRACE_COLUMNS = ("stage", *Row._fields, "seconds")


class Trace:
    """A row of `TRACE_COLUMNS` for each iteration. The progress bar shows the latest."""

    def __init__(self, bar: Any, rows: list[list[Any]]):
        self.rows, self._bar = rows, bar
        self._began = time.perf_counter() - (rows[-1][-1] if rows else 0.0)

    @staticmethod
    def decode(rows: list[list[Any]]) -> list[list[Any]]:
        kinds = (str, float, int, int, float, float)
        return [
            [kind(-math.inf if x is None else x) for kind, x in zip(kinds, row, strict=True)]
            for row in rows
        ]

    def add(self, stage: str, row: Row) -> None:
        self.rows.append([stage, *row, time.perf_counter() - self._began])
        draws = f", {row.draws} draws" if row.draws else ""
        self._bar.set_description_str(stage, refresh=False)
        self._bar.set_postfix_str(f"log-likelihood {row.log_likelihood:,.1f}{draws}", refresh=False)
        self._bar.update()


class Checkpoint:
    """The request's checkpoint file, in the format `name`. If it names none, nothing is saved.

    A file that is not a checkpoint of the same fit is refused, and left alone.
    """

    def __init__(self, request: Request, name: str):
        self._request, self._path, self._name = request, request.checkpoint, name
        self._content: dict[str, Any] = {}
        self.settings: dict[str, Any] = {}
        """The settings that define the fit: those in the file, or after `resume` the request's."""
        if self._path is None:
            return
        try:
            with TemporaryFile(dir=Path(self._path).resolve().parent):
                pass
        except OSError as error:
            raise InputError(
                f"cannot write the checkpoint {self._path} in its folder: {error.strerror}"
            ) from None
        if Path(self._path).exists():
            self._content = read_json(self._path)
            with reporting_damage(self._path, "checkpoint"):
                check_format(self._content, name, VERSION)
                self.settings = dict(self._content["settings"])

    def resume(
        self, settings: dict[str, Any], decode: Callable[[dict[str, Any]], Decoded]
    ) -> Decoded | None:
        """The decoded content, or None if there is none yet.

        The `settings` are all that the fit depends on besides the cohort and the seed.
        """
        if self._path is None:
            return None
        request, stored = self._request, self.settings
        self.settings = {
            "cohort": digest(request.cohort, request.start, request.weights),
            **settings,
            "seed": int(request.seed) if isinstance(request.seed, Integral) else None,
        }
        if not self._content:
            return None
        requested = json.loads(json.dumps(self.settings))
        if request.start.future == "held" and "model" in stored:  # Version 2 has no such key.
            with reporting_damage(self._path, "checkpoint"):
                stored["model"] = json.loads(json.dumps(HASMM.from_dict(stored["model"]).to_dict()))
        stored = {name: x for name, x in _UNLESS_STORED.items() if name in requested} | stored
        if differing := [name for name, value in stored.items() if requested.get(name) != value]:
            raise InputError(
                f"{self._path} is the checkpoint of another fit, which differs in "
                f"{', '.join(differing)}; delete it, or name another file"
            )
        with reporting_damage(self._path, "checkpoint"):
            return decode(self._content)

    def save(self, **content: Any) -> None:
        """Write the file. If that fails, as on a full disk, the fit continues with a warning."""
        if self._path is None:
            return
        header = {"format": self._name, "version": VERSION, "settings": self.settings}
        try:
            write_json(self._path, header | _encode(content))
        except (OSError, InputError) as error:
            reason = getattr(error, "strerror", None) or error
            warnings.warn(
                f"the checkpoint {self._path} was not written, but the fit continues: {reason}",
                stacklevel=2,
            )


@contextmanager
def reporting_damage(path: PathLike, kind: str) -> Iterator[None]:
    """Turn the errors of decoding a stored file into an InputError that names the file."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (LookupError, TypeError, ValueError, AttributeError, OverflowError) as error:
        raise InputError(f"{path} is a damaged {kind}: {error!r}") from error


def _encode(value: Any) -> Any:
    """Plain JSON, in which a number that is not finite is null."""
    if isinstance(value, HASMM):
        return value.to_dict()
    if isinstance(value, np.ndarray | WeightedSojourns):
        return np.asarray(value, float).tolist()
    if isinstance(value, dict):
        return {name: _encode(item) for name, item in value.items()}
    if isinstance(value, list):
        return [_encode(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def finite(stored: Any, shape: tuple[int, ...]) -> Floats:
    """Stored numbers as an array. It raises ValueError unless they are finite and fill `shape`."""
    array = np.array(stored, float).reshape(shape)
    if not np.isfinite(array).all():
        raise ValueError("its numbers must be finite")
    return array


def digest(
    cohort: Cohort, model: HASMM, weights: str | None = None, only: list[str] | None = None
) -> str:
    """A hash of all that `model` reads in the cohort, perhaps with `only` some covariates."""
    read = [each for each in model.covariates if only is None or each.name in only]
    varying = [covariate.name for covariate in read if covariate.varying]
    constant = [covariate.name for covariate in read if covariate.by_episode]
    columns = [cohort.column(stream) for stream in (*model.streams, *varying)]
    numbers: list[Any] = [cohort.offsets, cohort.times, cohort.end_time, cohort.observed_until]
    numbers += columns
    numbers += [cohort.entry_time] if cohort.entry_time.any() else []
    numbers += [cohort.ended_after] if np.isfinite(cohort.ended_after).any() else []
    numbers += [cohort.exact] if cohort.exact.any() else []
    numbers += [] if weights is None else [episode_weights(cohort, weights)]
    known = sorted((row, sorted(names)) for row, names in cohort.known_states.items())
    covariates = [named(name, cohort.covariates).tolist() for name in constant]
    hashed = hashlib.sha256(json.dumps([cohort.outcome, known, covariates]).encode())
    if texts := [text for name in model.streams if (text := cohort.texts_of(name))]:
        hashed.update(json.dumps(texts).encode())
    for array in numbers:
        hashed.update(np.nan_to_num(array.astype("<f8"), nan=np.inf).tobytes())
    return hashed.hexdigest()
