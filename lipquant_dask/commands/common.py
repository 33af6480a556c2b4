"""What several commands share."""

from __future__ import annotations

import contextlib
import json
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, TextIO

from ..options import DECLARED
from ..result import Result
from ..storage import headline

if TYPE_CHECKING:
    from ..study.study import Study


def study_of(args: Namespace, file: Path | None = None) -> Study:
    from ..study.study import load_study

    overrides = {name: value for name, value in vars(args).items() if name in DECLARED}
    return load_study(file or args.study, overrides | ({"client": args.scheduler} if args.scheduler else {}))


@contextlib.contextmanager
def scheduler_of(args: Namespace) -> Iterator[Any]:
    from distributed import Security

    from ..execution.clusters import connected

    files = {"tls_ca_file": args.tls_ca_file, "tls_client_cert": args.tls_cert, "tls_client_key": args.tls_key}
    if any(files.values()) and not (args.tls_ca_file and args.tls_cert):
        raise ValueError("TLS needs --tls-ca-file and --tls-cert, and --tls-key unless the certificate holds the key.")
    with connected(args.scheduler, Security(require_encryption=True, **files) if args.tls_cert else None) as client:
        yield client


def show(result: Result, args: Namespace, out: TextIO) -> None:
    print(json.dumps(headline(result), allow_nan=False) if args.json else result, file=out)


def progress_file(journal: str) -> Path:
    """Where a running study shows its progress to `lipquant status`."""
    return Path(f"{journal}.progress")
