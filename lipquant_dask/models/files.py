"""The files that travel with a model."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from pathlib import Path, PurePosixPath
from typing import TypeAlias

MOST_BYTES, MOST_FILES = 256 * 2**20, 10_000

PathLike: TypeAlias = str | os.PathLike[str]
Files: TypeAlias = PathLike | Iterable[PathLike] | Mapping[str, PathLike]


def within(name: PathLike) -> bool:
    path = PurePosixPath(name)
    return bool(path.parts) and not path.is_absolute() and ".." not in path.parts


def listed(files: Files, folder: Path) -> dict[str, Path]:
    """Each file by its name in a call's directory. A folder stands for all the files in it.

    A path below `folder` keeps its place, any other only its last part. A mapping gives the names outright.
    """
    if isinstance(files, str | os.PathLike):
        files = [files]
    if not isinstance(files, Mapping):
        paths = list(files)
        files = {str(PurePosixPath(path)) if within(path) else Path(path).name: path for path in paths}
        if len(files) < len(set(paths)):
            raise ValueError(f"Two of {paths} have the same name. Give a mapping from new names to paths.")
    found, size = {}, 0
    for name, path in files.items():
        if not within(name):
            raise ValueError(f"The file name {name!r} must lie within the directory of a call.")
        if not (source := folder / path).exists():
            raise ValueError(f"The file {source} does not exist.")
        for file in filter(Path.is_file, source.rglob("*") if source.is_dir() else [source]):
            found[str(PurePosixPath(name, file.relative_to(source)))] = file
            size += file.stat().st_size
            if size > MOST_BYTES or len(found) > MOST_FILES:
                raise ValueError(
                    f"With {source} the model's files pass the limit of {MOST_BYTES // 2**20} MiB or {MOST_FILES} "
                    "files. Put large data where the workers can read it, and refer to it by its full path."
                )
    return dict(sorted(found.items()))
