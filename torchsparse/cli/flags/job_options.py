"""The flags that say where a long command's independent jobs run."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from jsonargparse import Namespace

from torchsparse.cli.flags.options import Parser

if TYPE_CHECKING:
    from torchsparse.io.jobs import Runner


def add_job_options(parser: Parser) -> None:
    """Add ``--workers`` and ``--scheduler``."""
    add = parser.add_argument
    add("--workers", type=int, default=1, help="the number of local processes to work on")
    add("--scheduler", type=str | None, help="work on the Dask cluster at this address")


@contextmanager
def job_runner(args: Namespace) -> Iterator["Runner"]:
    """The runner that the flags ask for, which resumes a killed run for ``args.output``.

    Write the outputs inside the block: the finished parts are removed when it ends.
    """
    from torchsparse.io.jobs import Runner
    from torchsparse.io.parts import PartStore

    if args.workers < 1:
        raise ValueError(f"--workers must be 1 or more, found {args.workers}")
    if args.workers > 1 and args.scheduler is not None:
        raise ValueError("give --workers or --scheduler, not both; a cluster has its own workers")
    with PartStore.beside(args.output) as store:
        yield Runner(args.workers, args.scheduler, store)
    if store.resumed:
        print(f"torchsparse: took {store.resumed:,} parts from an earlier run", file=sys.stderr)
