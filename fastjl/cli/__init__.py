"""The `fastjl` command."""

import argparse
import json
import sys
from collections.abc import Sequence
from contextlib import suppress

from fastjl.backends import info
from fastjl.cli.check import run_checks
from fastjl.cli.embed import embed
from fastjl.cli.readers import FORMATS
from fastjl.cli.stopping import Terminated, stoppable
from fastjl.families.kinds import METHODS

_DEVICES = "cpu (default), cuda or cuda:N"


def _option(text: str) -> tuple[str, int | str]:
    name, separator, value = text.partition("=")
    if not separator:
        raise argparse.ArgumentTypeError(f"expected NAME=VALUE, got {text!r}")
    words = {"true": True, "false": False}
    return name, int(value) if value.isdecimal() else words.get(value.lower(), value)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("fastjl", description="Fast Johnson-Lindenstrauss embeddings.")
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("info", help="show the kernel, threads and GPUs in use")
    checking = commands.add_parser("check", help="test the kernels against NumPy, and time them")
    checking.add_argument("--device", default="cpu", help=_DEVICES)
    embedding = commands.add_parser("embed", help="embed the rows of a file")
    add = embedding.add_argument
    add("source", metavar="IN", help=f"{FORMATS}; or a folder of shards")
    add("target", metavar="OUT", help="the .npy to write; the operator goes to OUT.operator.json")
    add("--dim", type=int, metavar="M", help="the embedding's length")
    add("--method", choices=METHODS, metavar="NAME", help=f"{', '.join(METHODS)} (default: auto)")
    add(
        "--option",
        type=_option,
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="a keyword for a named method, such as rounds=2 for sors; may be repeated",
    )
    add("--seed", type=int, metavar="S", help="default: drawn at random, and saved")
    add(
        "--operator", metavar="FILE", help="use this saved operator, so that results are comparable"
    )
    add("--key", metavar="NAME", help="the array to read, or a table's columns, as in A,B or 'f*'")
    add("--exclude", action="append", default=[], metavar="A,B", help="columns to leave out")
    add("--transpose", action="store_true", help="embed the columns instead of the rows")
    for_stacks = embedding.add_mutually_exclusive_group().add_argument
    for_stacks("--flatten", action="store_true", help="embed each item of a stack whole")
    for_stacks("--last-axis", action="store_true", help="embed each row of each item apart")
    add("--header", choices=["yes", "no"], help="whether a text file's first row names its columns")
    add("--decimal", choices=[".", ","], metavar="MARK", help="a text file's decimal mark: . or ,")
    add("--device", default="cpu", help=_DEVICES)
    add("--dtype", choices=["float32", "float64"], help="the precision (default: the input's)")
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    try:
        with stoppable():
            if options.command == "check":
                return 0 if run_checks(options.device) else 1
            print(json.dumps(info(), indent=2) if options.command == "info" else embed(options))
    except KeyboardInterrupt:
        print("fastjl: interrupted", file=sys.stderr)
        return 130
    except Terminated as stop:
        with suppress(OSError):  # after SIGHUP the terminal may be gone
            print(f"fastjl: stopped by {stop}", file=sys.stderr)
        return 1
    except (OSError, ValueError, TypeError, RuntimeError, MemoryError, ImportError) as error:
        print("fastjl:", " ".join(str(error).split()) or "out of memory", file=sys.stderr)
        return 1
    return 0
