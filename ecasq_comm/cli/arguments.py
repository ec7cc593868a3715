"""The command line. Each subcommand's options are the keywords of the function of its name."""

import argparse
from typing import Any, NoReturn

from .. import backends
from ..backends.margins import CODERS
from ..config import EXCHANGES, Check, check_bits, number

_LAUNCHER_FLAGS = ("--local_rank=", "--local-rank=")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message} (see {self.prog} --help)\n")


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        from .. import __version__

        print(f"ecasq-comm {__version__}")
        parser.exit()


def parse(argv: list[str]) -> argparse.Namespace:
    # The deepspeed launcher puts its flag ahead of all arguments. It is meant for the script.
    launcher = argv[:1] if argv and argv[0].startswith(_LAUNCHER_FLAGS) else []
    argv = argv[len(launcher) :]
    if argv[:1] != ["run"]:
        return _parser().parse_args(argv)
    options = _parser().parse_args(argv[:2])
    options.args = launcher + argv[2:]
    return options


def _typed(check: Check) -> Check:
    def convert(text: str) -> Any:
        try:
            return check(text)
        except ValueError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return convert


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="ecasq", description="Gradient compression for distributed training.")
    parser.add_argument(
        "--version", action=_Version, nargs=0, default=argparse.SUPPRESS, help="show the version"
    )
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str, usage: str | None = None) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=summary, description=summary, usage=usage)

    command("info", "Show back ends, instruction set and versions, and why any is missing.")

    analyze = command("analyze", "Measure error against bits on your own tensors.")
    analyze.add_argument("file", metavar="FILE", help="a .pt, .npy, .npz or .safetensors file")
    _add_shared(analyze, budgets=[1.0, 2.0, 4.0, 8.0])
    analyze.add_argument(
        "--coder", choices=CODERS, default="auto", help="default: rice from 2 bits up, else rans"
    )
    analyze.add_argument("--plot", metavar="IMAGE", help="also draw it, to a .png, .svg or .pdf")
    analyze.add_argument(
        "--seed",
        type=_typed(number(0, 2**64 - 1, whole=True)),
        default=0,
        help="of the rounding (default: %(default)s)",
    )

    bench = command("bench", "Under torchrun: time this link, and advise whether to compress.")
    bench.epilog = "Start it as a training job: torchrun ... -m ecasq_comm bench"
    _add_shared(bench, budgets=[4.0, 2.0])
    bench.add_argument(
        "--coder",
        dest="coders",
        nargs="+",
        choices=CODERS[1:],
        help="default: both, but rans alone below 2 bits",
    )
    bench.add_argument(
        "--exchange",
        dest="exchanges",
        nargs="+",
        choices=EXCHANGES[1:],
        help="default: each that suits the ranks",
    )
    bench.add_argument(
        "--bucket-mib",
        type=_typed(number(0.01, 4096)),
        default=25.0,
        metavar="MIB",
        help="size of the fp32 bucket (default: 25, as in DDP)",
    )
    bench.add_argument(
        "--repeats",
        type=_typed(number(1, 10**6, whole=True)),
        default=9,
        metavar="N",
        help="timings of each method (default: %(default)s)",
    )
    bench.add_argument("--device", choices=("cpu", "cuda"), help="default: cuda if there is one")

    run = command(
        "run",
        "Run an unchanged DeepSpeed script with the plugin active.",
        usage="ecasq run SCRIPT [ARGS ...]",
    )
    run.add_argument("script", metavar="SCRIPT", help="all that follows it is passed on to it")
    return parser


def _add_shared(command: argparse.ArgumentParser, budgets: list[float]) -> None:
    command.add_argument(
        "--bits",
        dest="budgets",
        nargs="+",
        type=_typed(check_bits),
        default=budgets,
        metavar="B",
        help=f"budgets, from 0.5 to 8 (default: {' '.join(f'{bits:g}' for bits in budgets)})",
    )
    command.add_argument("--backend", choices=backends.NAMES, default="auto", help="default: auto")
    command.add_argument("--json", dest="as_json", action="store_true", help="print JSON")
