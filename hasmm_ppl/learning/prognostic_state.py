"""All that training for prognosis needs to go on from the end of a pass, and its file."""

import json
import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from hasmm_ppl._files import check_format, read_json, write_json
from hasmm_ppl._types import Floats, PathLike
from hasmm_ppl.errors import InputError

FORMAT = "hasmm-prognosis-checkpoint"
VERSION = 1
TRACE_COLUMNS = ("training_loss", "validation_loss", "skipped_steps", "seconds")
_ARRAYS = ("vector", "best", "momentum", "squares", "episode_loss")


@dataclass(kw_only=True)
class TrainingState:
    entropy: int
    """All the random numbers follow from this and the number of the pass."""
    vector: Floats
    best: Floats
    momentum: Floats
    squares: Floats
    """With `momentum`, Adam's moving averages."""
    episode_loss: Floats
    """(E,) as last seen. Episodes with a high loss are drawn more often."""
    steps: int = 0
    usual_norm: float = 0.0
    """A moving average of the gradient's length."""
    trace: list[list[float]] = field(default_factory=list)
    """TRACE_COLUMNS for each pass."""

    def save(self, path: PathLike, settings: dict[str, Any]) -> None:
        state = vars(self) | {name: getattr(self, name).tolist() for name in _ARRAYS}
        state["trace"] = [[x if math.isfinite(x) else None for x in row] for row in self.trace]
        write_json(path, {"format": FORMAT, "version": VERSION, "settings": settings, **state})


def resume(path: PathLike, settings: dict[str, Any]) -> TrainingState | None:
    """The state at `path`, or None if there is none yet. Any other file is refused."""
    if not Path(path).exists():
        if not Path(path).resolve().parent.is_dir():
            raise InputError(f"cannot write the checkpoint {path}: its folder does not exist")
        return None
    content, asked = read_json(path), json.loads(json.dumps(settings))
    try:
        check_format(content, FORMAT, VERSION)
        differing = [
            name for name, value in content["settings"].items() if asked.get(name) != value
        ]
        state = _decode(content)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (LookupError, TypeError, ValueError, AttributeError, OverflowError) as error:
        raise InputError(f"{path} is a damaged checkpoint: {error!r}") from error
    if differing:
        raise InputError(
            f"{path} is the checkpoint of another fit, which differs in {', '.join(differing)}; "
            "delete it, or name another file"
        )
    return state


def _decode(content: dict[str, Any]) -> TrainingState:
    arrays: dict[str, Any] = {name: np.array(content[name], float) for name in _ARRAYS}
    if not all(np.isfinite(array).all() for array in arrays.values()):
        raise ValueError("its numbers must be finite")
    return TrainingState(
        entropy=abs(int(content["entropy"])),
        steps=abs(int(content["steps"])),
        usual_norm=abs(float(content["usual_norm"])),
        trace=np.array(content["trace"], float).reshape(-1, len(TRACE_COLUMNS)).tolist(),
        **arrays,
    )
