"""The state of a fit, and the file from which it resumes."""

import hashlib
import json
import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from hasmm_ppl._files import check_format, read_json, write_json
from hasmm_ppl._names import named
from hasmm_ppl._types import Floats, PathLike
from hasmm_ppl.data import Cohort
from hasmm_ppl.errors import InputError
from hasmm_ppl.learning.problem import episode_weights
from hasmm_ppl.model import HASMM

if TYPE_CHECKING:
    import pandas as pd


class State(NamedTuple):
    vector: Floats
    """Where the next iteration starts."""
    best: Floats
    """The estimate to hand out if the fit stops now."""
    previous: Floats
    """Where the last iteration started."""
    pairs: Floats
    """(k, 2, coordinates) the memory of L-BFGS."""
    sums: Floats
    """(3, 2, coordinates) of mini-batch iterates and gradients, by quarter of a cycle."""
    examples: Floats
    """(8, k) the columns of the `WeightedStays` that the last iteration drew."""
    iteration: int = 0
    draws: int = 0
    promised: float = np.inf
    """The gain that the last iteration found on its own paths or meshes."""
    stop_reason: str | None = None

    @classmethod
    def at(cls, vector: Floats, draws: int = 0) -> "State":
        size = len(vector)
        pairs, sums = np.zeros((0, 2, size)), np.zeros((3, 2, size))
        return cls(vector, vector, vector, pairs, sums, np.zeros((8, 0)), draws=draws)

    def suits(self, n_states: int, n_coordinates: int, n_episodes: int) -> bool:
        """Whether a stored state can belong to a fit of this size."""
        within = (self.examples[:2] < [[n_episodes], [n_states]]).all() & (self.examples >= 0).all()
        return len(self.vector) == n_coordinates and bool(within)


class Row(NamedTuple):
    """What an iteration adds to the trace. It describes the model that it started from."""

    log_likelihood: float
    draws: int
    steps: int
    ess: float


Iterate: TypeAlias = Callable[[State], tuple[State, Row]]


TRACE_COLUMNS = ("stage", *Row._fields, "seconds")


class Trace:
    """A row for each iteration, shown on the bar as it comes."""

    def __init__(self, bar: Any, rows: list[list[Any]]):
        self.rows, self._bar = rows, bar
        self._began = time.perf_counter() - (rows[-1][-1] if rows else 0.0)

    def add(self, stage: str, row: Row) -> None:
        self.rows.append([stage, *row, time.perf_counter() - self._began])
        draws = f", {row.draws} draws" if row.draws else ""
        self._bar.set_description_str(stage, refresh=False)
        self._bar.set_postfix_str(f"log-likelihood {row.log_likelihood:,.1f}{draws}", refresh=False)
        self._bar.update()

    def to_frame(self) -> "pd.DataFrame":
        import pandas as pd

        frame = pd.DataFrame(self.rows, columns=list(TRACE_COLUMNS))
        return frame.rename_axis("iteration").reset_index()


FORMAT = "hasmm-fit-checkpoint"
VERSION = 1


class Checkpoint(NamedTuple):
    settings: dict[str, Any]
    """What defines the fit, the cohort's digest included. Only the same fit can go on."""
    entropy: int
    """All the fit's random numbers follow from this and the iteration."""
    start: HASMM
    state: State
    trace: list[list[Any]]

    def save(self, path: PathLike) -> None:
        state = {name: np.asarray(value).tolist() for name, value in self.state._asdict().items()}
        content = {
            "format": FORMAT,
            "version": VERSION,
            "settings": self.settings,
            "entropy": self.entropy,
            "start": self.start.to_dict(),
            "state": state | {"promised": _finite_or_none(state["promised"])},
            "trace": [[_finite_or_none(cell) for cell in row] for row in self.trace],
        }
        write_json(path, content)

    @classmethod
    def load(cls, path: PathLike) -> "Checkpoint":
        content = read_json(path)
        try:
            check_format(content, FORMAT, VERSION)
            return cls(
                dict(content["settings"]),
                abs(int(content["entropy"])),
                HASMM.from_dict(content["start"]),
                _decode_state(content["state"]),
                [_decode_row(row) for row in content["trace"]],
            )
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        except (LookupError, TypeError, ValueError, OverflowError) as error:
            raise InputError(f"{path} is a damaged checkpoint: {error!r}") from error


def resume(path: PathLike, settings: dict[str, Any]) -> Checkpoint | None:
    """The checkpoint at `path`, or None if there is none yet. Any other file is left alone."""
    if not is_saved(path):
        return None
    checkpoint = Checkpoint.load(path)
    check_same_fit(path, checkpoint.settings, settings)
    return checkpoint


def is_saved(path: PathLike) -> bool:
    """Whether there is a checkpoint yet. A place where there never can be one is refused."""
    if not Path(path).resolve().parent.is_dir():
        raise InputError(f"cannot write the checkpoint {path}: its folder does not exist")
    return Path(path).exists()


def check_same_fit(path: PathLike, stored: dict[str, Any], settings: dict[str, Any]) -> None:
    """A setting that a later release adds does not count, but the cohort and members do."""
    asked = json.loads(json.dumps(settings))
    stored = (
        {"cohort": None}
        | {k: [] for k in ("stays", "families", "tied", "effects", "moves") if k in asked}
        | stored
    )
    if differing := [name for name, value in stored.items() if asked.get(name) != value]:
        raise InputError(
            f"{path} is the checkpoint of another fit, which differs in {', '.join(differing)}; "
            "delete it, or name another file"
        )


def digest(cohort: Cohort, model: HASMM, weights: str | None = None) -> str:
    """A hash of all that `model` reads in the cohort."""
    varying = [known.name for known in model.covariates if known.varying]
    columns = [cohort.column(stream) for stream in (*model.streams, *varying)]
    numbers = [cohort.offsets, cohort.times, cohort.end_time, cohort.observed_until, *columns]
    numbers += [cohort.entry_time] if cohort.entry_time.any() else []
    numbers += [cohort.ended_after] if np.isfinite(cohort.ended_after).any() else []
    numbers += [] if weights is None else [episode_weights(cohort, weights)]
    known = sorted((row, sorted(names)) for row, names in cohort.known_states.items())
    covariates = [
        named(own.name, cohort.covariates).tolist() for own in model.covariates if not own.varying
    ]
    hashed = hashlib.sha256(json.dumps([cohort.outcome, known, covariates]).encode())
    if texts := [text for name in model.streams if (text := cohort.texts_of(name))]:
        hashed.update(json.dumps(texts).encode())
    for array in numbers:
        hashed.update(np.nan_to_num(array.astype("<f8"), nan=np.inf).tobytes())
    return hashed.hexdigest()


def _finite_or_none(cell: Any) -> Any:
    return None if isinstance(cell, float) and not math.isfinite(cell) else cell


def _decode_state(content: dict[str, Any]) -> State:
    size = len(content["vector"])
    shapes = {
        **dict.fromkeys(("vector", "best", "previous"), (size,)),
        "pairs": (len(content["pairs"]), 2, size),
        "sums": (3, 2, size),
        "examples": (8, len(content["examples"][0])),
    }
    arrays = {name: np.array(content[name], float).reshape(shapes[name]) for name in shapes}
    if not all(np.isfinite(array).all() for array in arrays.values()):
        raise ValueError("its numbers must be finite")
    if content["iteration"] < 0 or content["draws"] < 1:
        raise ValueError("its counts must be positive")
    if content["stop_reason"] not in (None, "converged", "monte_carlo_noise", "stalled"):
        raise ValueError("its stop_reason is unknown")
    return State(
        **arrays,
        iteration=int(content["iteration"]),
        draws=int(content["draws"]),
        promised=math.inf if content["promised"] is None else float(content["promised"]),
        stop_reason=content["stop_reason"],
    )


def _decode_row(row: list[Any]) -> list[Any]:
    kinds = (str, float, int, int, float, float)
    if len(row) != len(TRACE_COLUMNS):
        raise ValueError(f"a row of its trace must hold {TRACE_COLUMNS}")
    return [
        kind(-math.inf if cell is None else cell) for kind, cell in zip(kinds, row, strict=True)
    ]
