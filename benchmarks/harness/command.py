"""A study's command line: its common options, and the printing of its tables."""

import argparse
from collections.abc import Iterable, Sequence
from dataclasses import fields

from benchmarks.common import markdown
from benchmarks.harness.once import Once
from benchmarks.harness.replicated import Replicated
from benchmarks.harness.study import Results, Settings, Study, tell


def main(description: str | None, *studies: Study, aliases: Sequence[str] = ()) -> None:
    """Run a script that has only the common options. The arguments are those of `parser`."""
    options = parser(description, *studies, aliases=aliases).parse_args()
    for study in studies:
        publish(study, options)


def parser(
    description: str | None,
    *studies: Study,
    aliases: Sequence[str] = (),
    cases: Iterable[str] = (),
) -> argparse.ArgumentParser:
    """Return a parser of the options that these studies take, to which a script may add its own.

    ``aliases`` are the script's own names for ``--cases``, such as ``--designs``. That option
    chooses among the studies' cases, or among ``cases`` for a script that reads it by itself.
    """
    command = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    cases = list(cases or dict.fromkeys(case for study in studies for case in study.cases))
    listed = "; ".join(cases).replace("%", "%%")
    command.add_argument(
        "--cases", *aliases, nargs="+", choices=cases, metavar="CASE", help=f"any of: {listed}"
    )
    command.add_argument("--report", action="store_true", help="only print what has been run")

    counts = {study.replications for study in studies if isinstance(study, Replicated)}
    if counts:
        usual = " or ".join(map(str, sorted(counts)))
        command.add_argument("--replications", type=_positive, help=f"by default {usual}")
        command.add_argument("--workers", type=_positive, default=1, help="processes")
    if any(isinstance(study, Once) for study in studies):
        command.add_argument("--again", action="store_true", help="run finished cases again")
    return command


def publish(study: Study, options: argparse.Namespace) -> Results:
    """Run a study as the parsed ``options`` say, print its tables, and return its results."""
    given = {field.name for field in fields(Settings)} & set(vars(options))
    settings = Settings(**{name: getattr(options, name) for name in given})
    results = study.results(settings)
    if not results:
        tell(f"{study.name} has no results for these cases.")
    for title, table in study.tabulate(results).items():
        print(f"{title}\n")
        print(markdown(list(table.columns), table.to_numpy()))
    return results


def _positive(text: str) -> int:
    """Read a count from the command line."""
    if not text.isdigit() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text} is not a whole number of at least 1")
    return int(text)
