"""The command line. Nothing here may import torch: `--help` has to answer at once."""

import argparse
import re
from typing import Any, NoReturn

from mfris_torch.errors import InputError
from mfris_torch.methods.registry import METHODS
from mfris_torch.options import BENCH_PARTS, FIGURES
from mfris_torch.version import __version__

_RANDOM = "random optimises the phases of random elements, and random-phases does not"


class _Parser(argparse.ArgumentParser):
    def __init__(self, **keywords: Any) -> None:
        # Abbreviations would stop working whenever a similar option is added.
        super().__init__(allow_abbrev=False, **keywords)
        self._negative_number_matcher = re.compile(r"^-(\d|\.\d|inf)")

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see '{self.prog} --help')")


def build_parser() -> argparse.ArgumentParser:
    """The parser for all commands."""
    parser = _Parser(
        prog="mfris",
        description="Optimise multi-functional reconfigurable intelligent surfaces.",
        epilog="Start with: mfris generate --out c.npz && mfris solve c.npz --out s.npz",
    )
    parser.add_argument("--version", action="version", version=f"mfris-torch {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for add in (
        _solve,
        _evaluate,
        _inspect,
        _generate,
        _label,
        _train,
        _compare,
        _sweep,
        _plot,
        _analyze,
        _figures,
        _bench,
    ):
        command = commands.add_parser(add.__name__[1:], help=add.__doc__, description=add.__doc__)
        add(command)
        command.add_argument("--json", action="store_true", help="print the report as JSON")
        command.add_argument("--quiet", action="store_true", help="show no progress")
    return parser


def _solve(parser: argparse.ArgumentParser) -> None:
    """Design beamformers and surface for the channels in one or more files."""
    _channel_file(parser)
    _scenario(parser)
    parser.add_argument(
        "--method", default="learned", help=f"{', '.join(METHODS)} (default: learned); {_RANDOM}"
    )
    parser.add_argument("--out", required=True, metavar="FILE", help=".npz, .mat or .csv")
    parser.add_argument(
        "--warm-start", metavar="FILE", help="a result, as one more start of the AO"
    )
    parser.add_argument(
        "--modes", metavar="FILE", help="modes to keep: a result, or an array (B, M)"
    )
    parser.add_argument("--chunk-size", type=int, metavar="B", help="realizations solved at once")
    _shared(parser, "seed", "device", "effort", "checkpoint", "ao", "compile", "workers")
    _shared(parser, "objective")


def _evaluate(parser: argparse.ArgumentParser) -> None:
    """Score a stored design on other channels, such as the true ones."""
    parser.add_argument("solution", metavar="RESULT", help=".npz or .mat")
    _channel_file(parser)
    _pairs(parser, "--set", "SIZE=VALUE", "users, antennas or elements, to read the channels")
    parser.add_argument("--out", metavar="FILE", help=".npz, .mat or .csv, for each realization")
    _shared(parser, "objective")


def _inspect(parser: argparse.ArgumentParser) -> None:
    """List what channel files hold, with a command for each way to read them."""
    parser.add_argument("channels", nargs="+", metavar="FILE")
    _pairs(parser, "--name", "ARRAY=NAME", "only readings with this array as h, H or g")
    parser.add_argument("--no-direct", action="store_true", help="there is no direct link")
    _changes(parser)


def _generate(parser: argparse.ArgumentParser) -> None:
    """Draw channels for a scenario."""
    _scenario(parser)
    _count(parser, 100)
    parser.add_argument("--out", required=True, metavar="FILE", help=".npz or .mat")
    parser.add_argument("--dtype", choices=("complex64", "complex128"), default="complex64")
    _shared(parser, "seed")


def _label(parser: argparse.ArgumentParser) -> None:
    """Label given or newly drawn channels with the AO; resumes."""
    _channel_file(parser, optional=True)
    _scenario(parser)
    _count(parser, None, "realizations to draw when no file is given")
    parser.add_argument("--method", default="ao", help="ao (default) or search")
    parser.add_argument("--out", required=True, metavar="FILE.npz")
    _shared(parser, "objective", "seed", "effort", "ao", "compile", "workers", "scheduler")


def _train(parser: argparse.ArgumentParser) -> None:
    """Train a mode predictor from a recipe, or fine-tune one on your channels; resumes."""
    parser.add_argument(
        "recipe", nargs="?", metavar="RECIPE.toml", help="not needed with --channels"
    )
    parser.add_argument(
        "--channels",
        nargs="+",
        action="extend",
        default=[],
        metavar="FILE",
        help="to train and validate on",
    )
    _reading(parser)
    hint = "paper, blocked, two-sided or a file (default: the recipe's, or paper)"
    parser.add_argument("--scenario", metavar="NAME_OR_TOML", help=hint)
    _changes(parser)
    parser.add_argument("--checkpoint", metavar="FILE", help="weights to start from, or 'shipped'")
    parser.add_argument("--steps", type=int, metavar="N", help="of the second stage")
    parser.add_argument("--seed", type=int, help="default: the recipe's, or 0")
    _shared(parser, "objective", "compile")
    parser.add_argument("--out", required=True, metavar="FOLDER")
    parser.add_argument(
        "--accelerator", "--device", default="auto", help="auto (default), cpu, cuda or cuda:N"
    )
    parser.add_argument(
        "--devices", type=int, default=1, metavar="N", help="DDP processes (default: 1)"
    )


def _compare(parser: argparse.ArgumentParser) -> None:
    """Run several methods on the same channels."""
    _channel_file(parser, optional=True)
    _scenario(parser)
    _count(parser, None, "realizations to draw when no file is given")
    _names(
        parser,
        "--methods",
        f"also ao:paper and non-robust[:METHOD] (default: most that apply); {_RANDOM}",
    )
    _names(parser, "--surfaces", "each method on each of these surfaces")
    _shared(parser, "objective")
    parser.add_argument(
        "--stored",
        action="append",
        default=[],
        metavar="FILE",
        help="reuse an AO result or label file",
    )
    parser.add_argument(
        "--samples", type=int, default=100, help="errors drawn for each realization"
    )
    parser.add_argument(
        "--out", default="out/compare", metavar="FOLDER", help="default: out/compare"
    )
    _shared(parser, "seed", "device", "effort", "checkpoint", "ao", "compile", "workers")


def _sweep(parser: argparse.ArgumentParser) -> None:
    """Vary one scenario key over methods and surfaces; resumes."""
    parser.add_argument("key", metavar="KEY", help="a scenario key, such as power_dbm")
    parser.add_argument("values", nargs="+", metavar="VALUE", help="such as 30 35 40, or 30,35,40")
    _scenario(parser)
    _count(parser, None, "realizations for each point (default: 100, or all of --channels)")
    _pairs(parser, "--channels", "FILE", "fixed channels, for a key that does not change them")
    _reading(parser)
    _shared(parser, "objective")
    _names(parser, "--methods", f"also non-robust[:METHOD] (default: learned-fast); {_RANDOM}")
    _names(parser, "--surfaces", "one that none of the methods handles gets search")
    parser.add_argument(
        "--out", required=True, metavar="STEM", help="writes STEM.csv, .png and .pdf"
    )
    _shared(
        parser, "seed", "device", "effort", "checkpoint", "ao", "compile", "workers", "scheduler"
    )


def _plot(parser: argparse.ArgumentParser) -> None:
    """Draw stored sweeps, and tables of your own, as one figure without solving."""
    parser.add_argument("tables", nargs="+", metavar="CSV", help="columns curve, the key, and rate")
    parser.add_argument("--out", required=True, metavar="STEM", help="writes STEM.png and .pdf")
    parser.add_argument("--x-label", metavar="TEXT")


def _analyze(parser: argparse.ArgumentParser) -> None:
    """Evaluate the single-user closed forms; the defaults are the paper's example."""
    _scenario(parser, default=None)
    parser.add_argument("--active", type=int, nargs="+", default=[10], metavar="M_A")
    parser.add_argument("--h2-db", type=float, default=-45.0, help="gain of the first hop")
    parser.add_argument("--g2-db", type=float, default=-60.0, help="gain of the second hop")
    parser.add_argument(
        "--harvested-mw", type=float, help="a fixed harvest instead of the logistic model"
    )


def _figures(parser: argparse.ArgumentParser) -> None:
    """Draw the paper's result figures; resumes."""
    parser.add_argument(
        "--scenario",
        nargs="+",
        action="extend",
        metavar="NAME_OR_TOML",
        help="default: paper blocked",
    )
    _changes(parser)
    _names(parser, "--only", ", ".join(FIGURES))
    parser.add_argument("--quick", action="store_true", help="8 realizations and a low effort")
    _count(parser, None, "realizations for each point (default: 100)")
    parser.add_argument(
        "--out", default="out/figures", metavar="FOLDER", help="default: out/figures"
    )
    _shared(parser, "seed", "device", "compile", "workers", "scheduler")


def _bench(parser: argparse.ArgumentParser) -> None:
    """Measure quality, speed, scaling and memory on this machine."""
    _names(parser, "--only", ", ".join(BENCH_PARTS))
    _count(parser, 50, "realizations for the slow methods; other sizes scale with it")
    parser.add_argument("--out", default="out/bench", metavar="FOLDER", help="default: out/bench")
    _shared(parser, "seed", "device", "checkpoint", "workers")


def _channel_file(parser: argparse.ArgumentParser, optional: bool = False) -> None:
    hint = (
        ".npz, .npy, .mat, HDF5, .pt or .csv; several files pool their arrays, or are one draw each"
    )
    parser.add_argument("channels", nargs="*" if optional else "+", metavar="CHANNELS", help=hint)
    _reading(parser)


def _reading(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading the channels (see 'mfris inspect')")
    group.add_argument("--limit", type=int, metavar="B", help="use the first B realizations")
    group.add_argument(
        "--layout", default="auto", help="where the realization axis is: first or last"
    )
    _pairs(
        group, "--name", "ARRAY=NAME", "such as H=G, a field as H=run.G, or parts as H=G_re,G_im"
    )
    _pairs(
        group,
        "--axes",
        "ARRAY=AXES",
        "such as h=NKB; C is the real and imaginary part, and BB merges two axes",
    )
    _pairs(
        group,
        "--gain-db",
        "ARRAY=DB",
        "a power gain: h=-95, one for each user as h=-95,-100, or an array's name",
    )
    _names(group, "--conjugated", "arrays stored as conjugated rows, such as h,g")
    group.add_argument("--no-direct", action="store_true", help="there is no direct link")


def _pairs(parser: Any, flag: str, metavar: str, hint: str) -> None:
    parser.add_argument(flag, nargs="+", action="extend", default=[], metavar=metavar, help=hint)


def _scenario(parser: argparse.ArgumentParser, default: str | None = "paper") -> None:
    hint = f"paper, blocked, two-sided or a file (default: {default or 'the example'})"
    parser.add_argument("--scenario", default=default, metavar="NAME_OR_TOML", help=hint)
    _changes(parser)


def _changes(parser: argparse.ArgumentParser) -> None:
    _pairs(parser, "--set", "KEY=VALUE", "change scenario keys")


def _count(
    parser: argparse.ArgumentParser, default: int | None, hint: str = "realizations"
) -> None:
    hint += "" if default is None else f" (default: {default})"
    parser.add_argument("--count", type=int, default=default, metavar="B", help=hint)


class _Names(argparse.Action):
    """Collects names that spaces or commas separate."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option: Any = None) -> None:
        names = [name.strip() for value in values for name in value.split(",") if name.strip()]
        setattr(namespace, self.dest, [*getattr(namespace, self.dest), *names])


def _names(parser: Any, flag: str, hint: str) -> None:
    parser.add_argument(flag, nargs="+", action=_Names, default=[], metavar="NAME", help=hint)


_SHARED: dict[str, dict[str, Any]] = {
    "objective": {
        "metavar": "FILE.py:NAME",
        "help": "your own Objective or function, or a built-in's name",
    },
    "seed": {"type": int, "default": 0, "help": "default: 0"},
    "device": {"default": "auto", "help": "auto (default), cpu, cuda or cuda:N"},
    "effort": {"type": float, "default": 1.0, "help": "scales the candidates tried (default: 1)"},
    "checkpoint": {"metavar": "FILE", "help": "a predictor instead of the shipped one"},
    "ao": {
        "nargs": "+",
        "action": "extend",
        "default": [],
        "metavar": "KEY=VALUE",
        "help": "AO settings, such as variant=paper or starts=8",
    },
    "compile": {"action": "store_true", "help": "compile the inner steps; takes a minute, once"},
    "workers": {"type": int, "metavar": "N", "help": "cores to use (default: all)"},
    "scheduler": {"metavar": "ADDRESS", "help": "run on this Dask scheduler"},
}


def _shared(parser: argparse.ArgumentParser, *names: str) -> None:
    for name in names:
        parser.add_argument(f"--{name}", **_SHARED[name])
