"""The command line's flags."""

import argparse
import csv
import re
import sys
from pathlib import Path
from typing import Any, NoReturn

from bmaclust.data.examples import EXAMPLES
from bmaclust.data.table import MISSING
from bmaclust.families.factor.structures import FACTOR_STRUCTURES
from bmaclust.families.gaussian.structures import STRUCTURES
from bmaclust.support.limits import MAX_COMPONENTS
from bmaclust.support.version import __version__
from bmaclust.weighting.scores import WEIGHTS

# Remedies in the library's messages, as they are typed here.
AS_FLAGS: dict[str, Any] = {
    r'reference=\("consensus", (\d+)\)': r"--robust --reference \1",
    r'reference=\("posterior", (\d+)\)': r"--reference posterior:\1",
    r"robust=True( (to|in) bc\.cluster)?": "--robust",
    r"\b(draws|effort)=(?=\d)": r"--\1 ",
    r"categorical=True": "--categorical",
    r"bc\.fit and bc\.cluster take(?= categorical=)": "pass",
    r"categorical=\[(.*?)\]": lambda found: "--categorical " + _as_list(found[1]),
    r'categorical="all"': "--categorical all",
    r"categorical=": "--categorical",
    r"header=True": "--header",
    r"header=False": "--no-header",
    r"id_column=": "--id ",
    r"na_values=": "--na-values ",
    r"X\.drop\(columns=\[?(.*?)\]?\)(?=\.( |$))": lambda found: "--drop " + _as_list(found[1]),
    r"as X\.replace\(\[(.*?)\], np\.nan\) does in a data frame": lambda found: (
        "with --na-values " + _as_list(found[1])
    ),
    r"n_components=range\((\d+), (\d+)\)": lambda found: (
        f"--components {found[1]}-{int(found[2]) - 1}"
    ),
    r"n_components=(?=\d)": "--components ",
    r"structures=bc\.STRUCTURES\[:6\]": "--structures " + ",".join(STRUCTURES[:6]),
    r"structures=bc\.FACTOR_STRUCTURES": "--factors 1-5",
    r"n_factors=range\((\d+), (\d+)\)": lambda found: f"--factors {found[1]}-{int(found[2]) - 1}",
    r"n_factors=": "--factors",
    r"bc\.FACTOR_STRUCTURES": ",".join(FACTOR_STRUCTURES),
    r"\bnoise=True": "--noise",
    r"(?<![\w'])sample_weight\b": "--sample-weight",
    r"(?<![\w'])sampling_weight\b": "--sampling-weight",
    r"(?<![\w'])known_labels\b": "--known-labels",
    r"as missing, with None or NaN": "with an empty cell or --na-values -1",
    r'(?<!\w)method="map"': "--fit-method map",
    r"\b(structures|missing|decimal|separator|encoding|reference|weights)=(?=[\"'\w])": r"--\1 ",
    r"\b(separator|encoding|sheet|drop)=": r"--\1",
}


class _Parser(argparse.ArgumentParser):
    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        """Attach codes such as -99,-98 to their flag, or they would be taken for another."""
        words = list(sys.argv[1:] if args is None else args)
        for k in reversed(range(len(words) - 1)):
            if words[k] == "--na-values" and not re.match(r"--\w", words[k + 1]):
                words[k : k + 2] = [f"--na-values={words[k + 1]}"]
        options, unknown = super().parse_known_args(words, namespace)
        given = vars(options)
        if isinstance(text := given.get("categorical"), str):
            if given["file"] is None and Path(text).expanduser().is_file():
                given["file"], given["categorical"] = text, True  # A bare flag came before FILE.
            elif text != "all":
                given["categorical"] = _names(text)
        if given["file"] is None and not given.keys() & {"example", "compile"}:
            self.error("one of the arguments FILE --example is required")
        return options, unknown

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"bmaclust: error: {message}. See bmaclust --help.\n")


def _counts(text: str) -> list[int]:
    counts: list[int] = []
    for part in text.split(","):
        if not (span := re.fullmatch(r"\s*(\d+)\s*(?:[-:]\s*(\d+)\s*)?", part)):
            raise argparse.ArgumentTypeError(f"{text!r} is not like 3, 1-9 or 2,3,5")
        low, high = int(span[1]), int(span[2] or span[1])
        if not 1 <= low <= high <= MAX_COMPONENTS:
            raise argparse.ArgumentTypeError(f"{part!r} must rise, within 1-{MAX_COMPONENTS}")
        counts += range(low, high + 1)
    return counts


def _names(text: str) -> list[str]:
    """Names between commas. As in a CSV file, one that holds a comma is in double quotes."""
    return [name.strip() for name in next(csv.reader([text], skipinitialspace=True)) or [""]]


def _as_list(items: str) -> str:
    """The items of a Python list as a shell passes them to `_names`."""

    def write(item: re.Match[str]) -> str:
        quoted = f"'\"{item[2]}\"'" if "," in (item[2] or "") else item[0].removesuffix(", ")
        return quoted + "," * item[0].endswith(", ")

    return re.sub(r"""(['"])(.*?)\1(?:, |$)|, """, write, items)


def _reference(text: str) -> Any:
    """A name, a number of clusters, or both as in posterior:3."""
    name, _, count = text.rpartition(":")
    if not count.isdecimal():
        return text
    return (name, int(count)) if name else int(count)


def make_parser() -> argparse.ArgumentParser:
    """Only the flags that were given reach the options, so the library's defaults apply."""
    parser = _Parser(
        prog="bmaclust",
        description="Cluster the rows of a table by averaging Gaussian mixtures.",
        epilog="""A name that holds a comma goes in double quotes: --drop '"tea, or coffee",q1'.""",
        argument_default=argparse.SUPPRESS,
        allow_abbrev=False,
    )
    source = parser.add_mutually_exclusive_group()
    source.add_argument(
        "file",
        nargs="?",
        default=None,
        metavar="FILE",
        help="CSV, TSV, Excel, Parquet, SPSS or Stata",
    )
    source.add_argument("--example", choices=EXAMPLES, help="use bundled data instead")
    source.add_argument(
        "--compile",
        action="store_true",
        help="only fill the cache of compiled code, in a few minutes, so that later runs need not",
    )
    parser.add_argument("--version", action="version", version=f"bmaclust {__version__}")

    add = parser.add_argument_group("reading the file").add_argument
    add("--columns", type=_names, action="extend", metavar="A,B", help="default: all numeric ones")
    add(
        "--categorical",
        nargs="?",
        const=True,
        metavar="A,B|all",
        help="columns of levels; without names, all that hold text or value labels",
    )
    add("--drop", type=_names, action="extend", metavar="A,B", help="columns to leave out")
    add("--id", dest="id_column", metavar="COLUMN", help="the column that names the rows")
    add("--missing", choices=MISSING, help="refuse (default), drop or model incomplete rows")
    add("--sample-weight", metavar="COLUMN", help="how many times each row was observed")
    add("--sampling-weight", metavar="COLUMN", help="survey weights, on any scale")
    add(
        "--known-labels",
        dest="label_column",
        metavar="COLUMN",
        help="each row's class; empty where it is unknown",
    )
    add("--na-values", type=_names, action="extend", metavar="-99,*", help="codes for missing")
    add("--header", action=argparse.BooleanOptionalAction, help="default: detected")
    add("--separator", type=lambda s: s.replace(r"\t", "\t"), metavar="C", help="default: detected")
    add("--decimal", choices=(".", ","), metavar="MARK", help="'.' or ','; default: detected")
    add("--encoding", metavar="NAME", help="default: detected")
    add("--sheet", metavar="NAME", help="default: the first")

    add = parser.add_argument_group("the models").add_argument
    add("--components", dest="n_components", type=_counts, metavar="G", help="default: 1-9")
    add("--structures", type=_names, metavar="EEE,VVV", help="default: all 14")
    add(
        "--factors",
        dest="n_factors",
        type=_counts,
        metavar="Q",
        help="numbers of factors, as 1-5; --structures then defaults to the 8 with factors",
    )
    add("--no-standardize", dest="standardize", action="store_false", help="keep the units")
    add("--transforms", type=_names, metavar="none,power", help="the views; default: none")
    add("--noise", action="store_true", help="add a uniform component for outliers")
    add(
        "--optional-noise",
        dest="noise",
        action="store_const",
        const=(False, True),
        help="average models with and without it",
    )
    add("--fit-method", choices=("ml", "map"), help="default: ml")

    add = parser.add_argument_group("the average").add_argument
    add("--robust", action="store_true", help="seek clusters that need not be Gaussian")
    add("--weights", choices=WEIGHTS, help="default: bic")
    add(
        "--reference",
        type=_reference,
        metavar="best|fewest|consensus|posterior[:H]|H",
        help="default: best, or posterior where that would leave out much of a sampled evidence",
    )
    add("--occam", type=float, metavar="C", help="the window; default: 20")
    add("--method", choices=("memberships", "parameters"), help="default: memberships")
    add("--draws", type=int, metavar="N", help="posterior draws, which give credible intervals")
    add("--compare", action="store_true", help="also compare BIC weights with the evidence")
    add("--effort", type=float, metavar="X", help="a multiple of the work on a sampled evidence")
    add("--seed", dest="random_seed", type=int, metavar="N", help="default: 0")
    add("--jobs", dest="n_jobs", type=int, metavar="N", help="default: all cores")

    add = parser.add_argument_group("output, beside the printed summary").add_argument
    add("--report", metavar="OUT.html", help="one page with the answer, plots and methods")
    add("--memberships", metavar="OUT.csv", help="each row's memberships; or .tsv, .xlsx, .parquet")
    add("--models", metavar="OUT.csv", help="each model's BIC, log evidence, error and weights")
    add("--output", metavar="OUT.nc", help="the whole result, as netCDF")
    return parser


def in_terms_of_flags(message: str) -> str:
    """A message of the library's, with the arguments that it names written as flags."""
    for pattern, flag in AS_FLAGS.items():
        message = re.sub(pattern, flag, message)
    return message
