"""The command's options. Nothing here loads JAX."""

import math
import re
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

from twcm_jax import __version__
from twcm_jax._cli import console
from twcm_jax._cli.file_options import PATH, UNITS, add_file, add_flags

KINDS = ("independent", "standard", "reflected", "rotated")
COPULAS = ("wrapped_cauchy", "gaussian")
CIRCULAR = (
    "uniform", "von_mises", "wrapped_cauchy", "cardioid", "kato_jones", "circular_nonparametric",
)  # fmt: skip
LINEAR = ("normal", "log_normal", "gamma", "weibull", "linear_nonparametric")
FAMILIES = f"{', '.join(CIRCULAR)} for an angle; {', '.join(LINEAR)} otherwise"
_RESAMPLES = 200
_MOST_COMPONENTS = 50
_NOT_WITH_DENSITY = {
    "chooses the whole model": (
        "marginals", "copula", "dependence", "fold", "components", "method", "origin",
    ),
    "has no estimates or errors": ("bootstrap", "block", "output", "full"),
}  # fmt: skip


class _Parser(ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        # An abbreviation that works today would break when an option is added.
        super().__init__(allow_abbrev=False, **settings)

    def error(self, message: str) -> NoReturn:
        console.tell(f"error: {message}; see '{self.prog} --help'")
        self.exit(2)


def parse(argv: Sequence[str] | None) -> Namespace:
    parser = _Parser(
        prog="twcm",
        description="Model two or more angles, or angles with linear variables.",
        epilog="Try 'twcm demo', then 'twcm fit FILE'. Each command has its own --help.",
    )
    parser.add_argument("--version", action="version", version=f"twcm {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, add_options, summary in [
        ("fit", _fit, "fit a model to a file; what you leave out is chosen by BIC"),
        ("sample", _sample, "draw rows from a saved model, as CSV"),
        ("score", _score, "find the log-likelihood of a file under a saved model"),
        ("predict", _predict, "predict one variable from the others, as CSV"),
        ("demo", _demo, "fit the protein and buoy data that come with the package"),
    ]:
        add_options(commands.add_parser(name, help=summary, description=f"twcm {name}: {summary}."))
    args = parser.parse_args(argv)
    if getattr(args, "density", False):
        _refuse_with_density(commands.choices["fit"], args)
    if getattr(args, "block", None) and not args.bootstrap:
        args.bootstrap = _RESAMPLES
    return args


def _refuse_with_density(parser: ArgumentParser, args: Namespace) -> None:
    """Those options that it would otherwise ignore in silence."""
    for why, names in _NOT_WITH_DENSITY.items():
        for name in names:
            if getattr(args, name) != parser.get_default(name):
                parser.error(f"--density {why}, so it takes no --{name}")


def _fit(parser: ArgumentParser) -> None:
    add_file(parser, "a table, buoy file, structure or trajectory")
    add = add_flags(parser, "two or more columns, by name or by position from 1")
    add("--missing", **_MISSING)
    add(
        "--angles",
        metavar="A,B",
        type=lambda names: [] if names.lower() == "none" else names,
        help="the columns that are angles, or 'none'; --marginals also settles this",
    )
    add = parser.add_argument_group("model").add_argument
    add(
        "--marginals",
        metavar="M1,M2",
        type=_words,
        help=f"one, or one for each column, of: {FAMILIES}",
    )
    add("--copula", metavar="NAME", **_some_of(COPULAS), default=COPULAS[:1])
    add("--dependence", metavar="KIND", **_some_of(KINDS))
    add(
        "--fold",
        metavar="A,B",
        type=_fold,
        help="the columns whose lowest and highest values are kept apart; or none, linear or all",
    )
    add("--components", metavar="K", type=_counts, help="a count, or those to try: 1-6 or 2,4")
    add("--method", type=str.lower, choices=("ifm", "joint"), default="ifm", help="default: ifm")
    add(
        "--origin",
        choices=("mean", "zero"),
        default="mean",
        help="where each angle's CDF starts (default: mean)",
    )
    add(
        "--density",
        action="store_true",
        help="fit the density that predicts best, in place of a readable model; --by then names "
        "the groups of rows to hold out together",
    )
    add("--seed", **_SEED, help="for a mixture's starts and for resamples (default: 0)")
    add = parser.add_argument_group("errors").add_argument
    add("--bootstrap", metavar="N", type=_whole(2, 10**5), help="refit this many resamples")
    add(
        "--block",
        metavar="ROWS",
        type=_whole(1, 10**9),
        help=f"resample runs of this many rows, as a time series needs ({_RESAMPLES} resamples)",
    )
    add = parser.add_argument_group("output").add_argument
    add("--save", **PATH, help="save the model, as JSON")
    add("--plot", **PATH, help="draw the fit, as .png, .jpg, .svg or .pdf")
    add("-o", "--output", **PATH, help="write the estimates as CSV")
    add("--full", action="store_true", help="print every estimate, and the models compared")
    add("--json", action="store_true", help="print one JSON object instead of text")


def _sample(parser: ArgumentParser) -> None:
    add = _saved(parser)
    add("-n", "--rows", metavar="N", type=_whole(1, 10**12), default=1000, help="default: 1000")
    add("--seed", **_SEED, help="the same seed gives the same rows (default: 0)")
    add("--units", **UNITS, help="default: those of the data that were fitted")
    add("-o", "--output", **PATH, help="default: standard output")


def _score(parser: ArgumentParser) -> None:
    add = _saved(parser)
    add_file(parser, "the data")
    add("-o", "--output", **PATH, help="write each row's log-density as CSV")
    add("--json", action="store_true", help="print one JSON object instead of text")
    add = add_flags(parser, "the file's columns for the model's variables, if their names differ")
    add("--missing", **_MISSING)


def _predict(parser: ArgumentParser) -> None:
    add = _saved(parser)
    add_file(parser, "rows of the other variables", required=False)
    add("--target", metavar="NAME", help="the variable to predict; default: the one not given")
    add("--given", metavar="A=1,B=2", type=_given, action="extend", help="values, instead of FILE")
    add("--level", metavar="P", type=_level, default=0.95, help="of the interval (default: 0.95)")
    add("--steps", metavar="N", type=_whole(1, 10**4), help="how far to forecast an AR2 series")
    add("-o", "--output", **PATH, help="default: standard output")
    add_flags(parser, "the file's columns for the other variables, if their names differ")


def _demo(parser: ArgumentParser) -> None:
    parser.add_argument("--plot", **PATH, help="draw the best fit to the helices")


def _saved(parser: ArgumentParser) -> Callable[..., Any]:
    add = parser.add_argument
    add("model", type=PATH["type"], metavar="MODEL", help="from 'twcm fit --save' or twcm_jax.save")
    add("--group", metavar="LABEL", help="use only this group's model, of a fit with --by")
    return add


def _words(text: str) -> list[str]:
    return [re.sub(r"[- ]", "_", word.strip().lower()) for word in text.split(",")]


def _some_of(choices: Sequence[str]) -> dict[str, Any]:
    def convert(text: str) -> list[str]:
        if not set(_words(text)) <= set(choices):
            raise ArgumentTypeError(f"choose from {', '.join(choices)}, not {text!r}")
        return [choice for choice in choices if choice in _words(text)]

    return {"type": convert, "help": f"one or more of {','.join(choices)}"}


def _fold(text: str) -> bool | str | list[str]:
    known: dict[str, bool | str] = {"none": False, "all": True, "linear": "linear"}
    return known.get(text.lower(), [name.strip() for name in text.split(",")])


def _counts(text: str) -> list[int]:
    counts: set[int] = set()
    for part in text.split(","):
        ends = re.fullmatch(r"([0-9]{1,9})(?:-([0-9]{1,9}))?", part.strip())
        first, last = (int(ends[1]), int(ends[2] or ends[1])) if ends else (0, 0)
        if not 1 <= first <= last <= _MOST_COMPONENTS:
            raise ArgumentTypeError(
                f"give counts from 1 to {_MOST_COMPONENTS}, as in 3, 1-6 or 2,4; got {text!r}"
            )
        counts.update(range(first, last + 1))
    return sorted(counts)


def _whole(least: int, most: int) -> Callable[[str], int]:
    def convert(text: str) -> int:
        if not (re.fullmatch("[0-9]{1,20}", text) and least <= int(text) <= most):
            raise ArgumentTypeError(f"give a whole number from {least} to {most:,}, not {text!r}")
        return int(text)

    return convert


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan


def _level(text: str) -> float:
    if not 0 < _number(text) < 1:
        raise ArgumentTypeError(f"give a probability between 0 and 1, such as 0.9, not {text!r}")
    return float(text)


def _given(text: str) -> list[tuple[str, float]]:
    # A name may hold a comma, but a value may not.
    pair = re.compile(r"([^=]+)=([^,=]*)(?:,|$)")
    pairs = [(name.strip(), _number(value)) for name, value in pair.findall(text)]
    if pair.sub("", text) or not pairs or not all(math.isfinite(value) for _, value in pairs):
        raise ArgumentTypeError(f"give names and numbers, as in phi=-60,psi=-45.5; got {text!r}")
    return pairs


_SEED: dict[str, Any] = {"metavar": "N", "type": _whole(0, 2**32 - 1), "default": 0}
_MISSING: dict[str, Any] = {
    # "integrate" is what `fit` calls it in Python, so that is accepted too.
    "type": lambda text: {"integrate": "keep"}.get(text.lower(), text.lower()),
    "choices": ("drop", "keep"),
    "default": "drop",
    "help": "a row with a missing cell: drop it (the default), or keep it and use its other cells",
}
