"""The arguments of `gpumc`. Nothing heavy is imported until a command runs."""

import argparse
import contextlib
import os
import sys
from collections.abc import Sequence
from typing import Any

from gpumc.errors import BackendError, InputError
from gpumc.version import __version__

STATUS = (
    "Exit status: 0 if every trade was priced, 1 if some were refused, 2 if nothing could be done."
)


def _count(text: str) -> int:
    """1000000, 1_000_000, 1e6 or 2^20."""
    base, power, exponent = text.replace("**", "^").partition("^")
    with contextlib.suppress(ValueError):
        if power and 0 <= int(exponent) <= 64:
            return int(int(base) ** int(exponent))
        with contextlib.suppress(ValueError):
            return int(text)
        if float(text).is_integer():
            return int(float(text))
    raise argparse.ArgumentTypeError(
        f"must be a whole number such as 100000, 1e5 or 2^20, got {text!r}"
    )


def _words(text: str) -> list[str]:
    return [word.strip().replace("-", "_") for word in text.split(",") if word.strip()]


def _word(text: str) -> str:
    return text.replace("-", "_")


def _rename(text: str) -> tuple[str, str]:
    theirs, equals, ours = text.rpartition("=")
    if not (theirs and equals):
        raise argparse.ArgumentTypeError(f"must be like 'Px Last=spot' or 'Trader=', got {text!r}")
    return theirs, ours.strip()


def _devices(text: str) -> Any:
    return text if text == "all" else [_count(word) for word in text.split(",")]


def _add_market(add: Any) -> None:
    add("--curves", metavar="FILE", help="zero rates: underlying, date, rate, dividend_yield")
    add("--dividends", metavar="FILE", help="underlying, date, and dividend or proportional")
    add("--valuation-date", metavar="DATE", help="today, for times written as dates")


def _add_notation(add: Any) -> None:
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")
    add("--date-order", choices=["dmy", "mdy"], help="how to read 03/04/2027")


def _add_calibrate(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "surfaces", metavar="SURFACES", help="a table of underlying, expiry, strike and implied_vol"
    )
    add(
        "--model",
        type=_word,
        metavar="NAME",
        help="dupire (the default), heston, bates, merton, variance_gamma or sabr",
    )
    add("--market", metavar="FILE", help="each underlying's spot and rates, and parameters to hold")
    for name in ("spot", "rate", "dividend-yield"):
        add(f"--{name}", type=float, metavar="X", help="for every underlying, in place of a market")
    _add_market(add)
    _add_notation(add)
    add("--column", metavar="THEIRS=OURS", type=_rename, action="append", help="as for price")
    add("--output", "-o", metavar="FILE.json", help="write the fitted models, for price --market")
    add("--plot", metavar="FILE", help="draw the fit; with several underlyings, a file for each")


def _add_price(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "book",
        metavar="BOOK",
        help="CSV, TSV, JSON, JSON Lines, .xlsx, .xls, .ods or Parquet; - for standard input",
    )
    add = parser.add_argument_group("input").add_argument
    add("--market", metavar="FILE", help="market data, joined on the column underlying")
    add("--surfaces", metavar="FILE", help="quotes: underlying, expiry, strike, implied_vol")
    add("--fixings", metavar="FILE", help="for trades that have begun: underlying, date, fixing")
    add("--scenarios", metavar="FILE", help="market shifts under which to reprice the book")
    _add_market(add)
    add("--sheet", metavar="NAME", help="the book's sheet; any file may be given as FILE:SHEET")
    add(
        "--column",
        metavar="THEIRS=OURS",
        type=_rename,
        action="append",
        help="read a column under this name; THEIRS= ignores it",
    )
    add("--strict", action="store_true", help="refuse renamed or unused columns, and defaults")
    add("--encoding", metavar="NAME", help="if not UTF-8, UTF-16 or Windows-1252")
    _add_notation(add)
    add(
        "--plugin",
        metavar="FILE.py",
        action="append",
        help="run this file, for its products and models",
    )
    add = parser.add_argument_group("output").add_argument
    add("--output", "-o", metavar="FILE", help="write here; the suffix sets the format")
    add("--format", choices=["table", "csv", "tsv", "json", "jsonl"], help="default: table")
    add("--cashflows", metavar="FILE", help="write each trade's expected payments, by date")
    add("--buckets-output", metavar="FILE", help="write the buckets; by default, with --output")
    add("--heat-map", metavar="FILE", help="draw the vega buckets by expiry and strike")
    add("--bom", action="store_true", help="start CSV with the byte-order mark that Excel needs")
    add("--plot", metavar="FILE", help="draw the convergence of the first 12 trades")
    add("--resume", action="store_true", help="go on with a run to --output that was cut off")
    add = parser.add_argument_group("accuracy").add_argument
    add("--paths", type=_count, metavar="N", help="default: 2^18; with a tolerance, the cap")
    add(
        "--tolerance",
        type=float,
        metavar="X",
        help="run until the interval's half-width is at most this",
    )
    add("--relative-tolerance", type=float, metavar="X", help="or this fraction of the price")
    add("--confidence", type=float, metavar="X", help="default: 0.95")
    add("--seed", type=_count, metavar="N", help="default: 0")
    add(
        "--sampler", type=_word, metavar="NAME", help="auto, philox, sobol, mersenne_twister or lcg"
    )
    add(
        "--variance-reduction",
        type=_words,
        metavar="LIST",
        help="auto, none, or some of antithetic,control,importance,moment_matching",
    )
    add("--steps-per-year", type=float, metavar="N", help="where the steps are not exact")
    add(
        "--greeks", type=_words, metavar="LIST", help="delta,gamma,vega,theta,rho, or any parameter"
    )
    add(
        "--greek-method",
        type=_word,
        metavar="NAME",
        help="auto, pathwise, likelihood_ratio, central_difference, forward_difference or adjoint",
    )
    add("--buckets", type=_words, metavar="LIST", help="fields such as implied_vols,rate, or all")
    add("--upper-bound", action="store_true", help="bracket early exercise from above too")
    add("--bias", action="store_true", help="estimate the bias of the time step")
    add = parser.add_argument_group("hardware").add_argument
    add("--backend", choices=["auto", "cuda", "cpu", "numpy"], help="default: auto")
    add("--precision", choices=["float64", "float32"], help="default: float64")
    add("--threads", type=_count, metavar="N", help="default: every core")
    add("--devices", type=_devices, metavar="LIST", help="all, or GPUs such as 0,1")
    add("--scheduler", metavar="ADDRESS", help="spread the work over this Dask cluster")


def parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser(
        prog="gpumc", description="Monte Carlo derivatives pricing.", allow_abbrev=False
    )
    top.add_argument("--version", action="version", version=f"gpumc {__version__}")
    commands = top.add_subparsers(dest="command", required=True)
    about = "price a book of trades"
    options: dict[str, Any] = {"allow_abbrev": False, "argument_default": argparse.SUPPRESS}
    usage = "gpumc price BOOK [options]"
    _add_price(
        commands.add_parser(
            "price", help=about, description=about, usage=usage, epilog=STATUS, **options
        )
    )
    about = "fit a model to quoted implied vols, and show the misses"
    _add_calibrate(commands.add_parser("calibrate", help=about, description=about, **options))
    about = "check each back end against known answers"
    doctor = commands.add_parser("doctor", help=about, description=about, allow_abbrev=False)
    doctor.add_argument(
        "--backend", choices=["cuda", "cpu", "numpy"], help="only this one, which must run"
    )
    return top


def main(argv: Sequence[str] | None = None) -> int:
    arguments = vars(parser().parse_args(argv))
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        if (command := arguments.pop("command")) == "calibrate":
            from gpumc.cli.calibrate import calibrate

            return calibrate(**arguments)
        if command == "doctor":
            from gpumc.cli.doctor import doctor

            return doctor(arguments["backend"])
        from gpumc.cli.price import price

        return price(**arguments)
    except (InputError, BackendError) as error:
        from gpumc.cli.display import say

        say("error", str(error))
        return 2
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except OSError as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        resumable = "; add --resume to go on" if "output" in arguments else ""
        print(f"interrupted{resumable}", file=sys.stderr, flush=True)
        os._exit(130)  # without waiting for the threads
