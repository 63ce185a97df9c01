"""``torchsparse solve``: a sparse solution of ``Ax ≈ b`` from a matrix file and a data file."""

import sys
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jsonargparse import Namespace

from torchsparse.cli.flags.options import Parser, add_common_options, resolve_device
from torchsparse.cli.flags.table_options import add_table_options, table_format
from torchsparse.cli.solve_request import PENALTIES, SOLVERS, interpret
from torchsparse.io.atomic import atomic_path, check_outputs

if TYPE_CHECKING:
    import numpy as np

    from torchsparse.cli.solve_methods import Solution

_NOT_WRITTEN = (".npy", ".npz", ".mat", ".xls", ".xlsx", ".nc", ".h5")


def configure(parser: Parser) -> None:
    """Add the command's options."""
    add = parser.add_argument
    add("--matrix", type=str, required=True, help="A: CSV or text, .npy, .npz, .mat or .mtx")
    add(
        "--data",
        type=str,
        required=True,
        help="b, one value for each row of A; may be a column of its file",
    )
    add("-o", "--output", type=str | None, help="x as CSV or .npy; by default it is printed")
    add("--path", type=str | None, help="save the exact path of lasso or linf-l1 as CSV")
    add_common_options(parser)

    add = parser.add_argument_group(
        "How sparse (give one; by default the weight that best predicts held-out rows)"
    ).add_argument
    add("--weight", type=float | None, help="minimise |b - Ax|^2 + weight * penalty")
    add("--misfit", type=float | None, help="allow this |b - Ax|^2, about rows * noise variance")
    add("--sparsity", type=int | None, help="allow this many nonzeros")
    add("--rho", type=float | None, help="allow this error in every row; 0 is basis pursuit")

    add = parser.add_argument_group("Method").add_argument
    add("--solver", choices=SOLVERS, default="auto", metavar="NAME", help=", ".join(SOLVERS))
    add("--penalty", choices=PENALTIES, metavar="NAME", help=", ".join(PENALTIES))
    add(
        "--width", type=float | None, help="eps of log-sum or delta of geman-mcclure, in units of x"
    )
    add("--bounds", type=str | None, metavar="LOW,HIGH", help="limits on x, such as -1,1 or 0,inf")
    add("--intercept", action="store_true", help="fit an unpenalised constant; it is written last")
    add(
        "--standardize",
        "--standardise",
        action="store_true",
        help="penalise each unknown in units of its column's standard deviation",
    )
    add("--max-iter", type=int | None, help="the most iterations")
    add("--tol", type=float | None, help="the relative tolerance of an iterative solver")
    add("--seed", type=int, default=0, help="for the choice of held-out rows")
    add_table_options(parser, "matrix", matrix=True)
    add_table_options(parser, "data")


def run(args: Namespace) -> None:
    """Read, solve, and write every output or none."""
    request = interpret(args)
    check_outputs([args.output, args.path, args.plot], [args.matrix, args.data])
    as_npy = Path(args.output or "").suffix.lower() == ".npy"
    for name in (None if as_npy else args.output, args.path):
        if Path(name or "").suffix.lower() in _NOT_WRITTEN:
            raise ValueError(f"{name} would hold CSV; end its name in .csv")
    if args.plot is not None:
        from torchsparse.plot.canvas import check_picture_name

        check_picture_name(args.plot)
    A, b, names = _read(args)

    import torch

    from torchsparse.cli.solve_methods import solve
    from torchsparse.core.runtime.devices import float64_device
    from torchsparse.io.tables import write_rows, write_table

    device = float64_device(resolve_device(args.device))
    solution = solve(request, A, torch.as_tensor(b, device=device))
    with ExitStack() as outputs:
        if args.plot is not None:
            _draw(solution, outputs.enter_context(atomic_path(args.plot)))
        if args.path is not None:
            write_table(outputs.enter_context(atomic_path(args.path)), *solution.path_table())
        if as_npy:
            _save_npy(solution.vector(), outputs.enter_context(atomic_path(args.output)))
        elif args.output is not None:
            write_table(outputs.enter_context(atomic_path(args.output)), *solution.table(names))
    if args.output is None:
        write_rows(sys.stdout, *solution.table(names))
    print(solution.summary, file=sys.stderr if args.output is None else sys.stdout)


def _read(args: Namespace) -> tuple[Any, "np.ndarray", list[str] | None]:
    import numpy as np

    from torchsparse.io.tables import read_system

    forms = table_format(args, "matrix"), table_format(args, "data")
    A, b, names = read_system(args.matrix, forms[0], args.data, forms[1])
    if A.shape[0] != len(b):
        remedy = "give one value for each row"
        if A.shape[1] == len(b):
            remedy = "the matrix may be saved transposed"
        elif abs(A.shape[0] - len(b)) == 1:
            longer = "matrix" if A.shape[0] > len(b) else "data"
            remedy = f"if a header was read as data, give --{longer}-header yes"
        raise ValueError(
            f"{args.matrix} is {A.shape[0]:,} by {A.shape[1]:,} but {args.data} has "
            f"{len(b):,} values; {remedy}"
        )
    kind = np.result_type(A.dtype, b.dtype)
    return A.astype(kind, copy=False), b.astype(kind, copy=False), names


def _save_npy(x: "np.ndarray", file: Path) -> None:
    import numpy as np

    with file.open("wb") as stream:  # given a name in capitals, NumPy would add a suffix
        np.save(stream, x)


def _draw(solution: "Solution", file: Path) -> None:
    import numpy as np

    from torchsparse.plot.canvas import new_figure
    from torchsparse.plot.history import convergence
    from torchsparse.plot.paths import path

    figure = new_figure(10, 4)
    left, right = figure.subplots(1, 2)
    x, label = (np.abs(solution.x), "|x|") if np.iscomplexobj(solution.x) else (solution.x, "x")
    support = np.flatnonzero(x)
    left.plot([0, len(x) - 1], [0, 0], color="0.3", linewidth=0.6)
    left.vlines(support, 0, x[support])
    left.plot(support, x[support], "o", color="C0", markersize=3)
    left.set(xlabel="index", ylabel=label, title=f"{len(support):,} of {len(x):,} nonzero")
    if solution.path is not None:
        path(solution.path, mark=solution.value, ax=right)
    elif solution.result is not None:
        convergence(solution.result, ax=right)
    figure.savefig(file)
