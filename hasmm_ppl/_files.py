"""Writing files whole or not at all, and reading the versioned JSON formats."""

import json
import os
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from numbers import Real
from pathlib import Path
from typing import Any

from hasmm_ppl._types import PathLike
from hasmm_ppl.errors import InputError


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path that takes the place of `path` once the block has succeeded."""
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise InputError(f"cannot write {path}: the folder {target.parent} does not exist")
    if target.exists() and not target.is_file():
        raise InputError(f"cannot write {path}: it is a folder or a device, not a file")
    # The name keeps the ending, from which writers infer format and compression.
    scratch = target.with_name(f".{uuid.uuid4().hex[:8]}.{target.name}")
    try:
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)


def write_json(path: PathLike, content: Mapping[str, Any]) -> None:
    text = json.dumps(content, indent=1, allow_nan=False, ensure_ascii=False)
    with replacing(path) as scratch:
        scratch.write_text(text + "\n", encoding="utf-8")


def read_json(path: PathLike) -> Any:
    """Parse a JSON file in any Unicode encoding, with or without a byte-order mark."""
    try:
        return json.loads(Path(path).read_bytes(), object_pairs_hook=_without_repeats)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON in UTF-8, -16 or -32: {error}") from error


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    content: dict[str, Any] = {}
    for key, value in pairs:
        if key in content:
            raise ValueError(f"the key {key!r} appears twice")
        content[key] = value
    return content


def check_format(content: Any, name: str, newest_version: int) -> int:
    """Return the version of a stored object, refusing other formats and unknown versions."""
    if not isinstance(content, Mapping) or content.get("format") != name:
        raise InputError(f'not a {name} file: it needs "format": "{name}"')
    version: Any = content.get("version")
    is_number = isinstance(version, Real) and not isinstance(version, bool)
    if not is_number or version < 1:
        raise InputError(f'a {name} file needs a "version" number, such as 1, not {version!r}')
    if version not in range(1, newest_version + 1):
        raise InputError(
            f"{name} version {version!r} is unknown: this release reads versions up to "
            f"{newest_version}. Upgrade hasmm-ppl to open a newer file."
        )
    return int(version)
