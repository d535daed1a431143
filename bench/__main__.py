"""`python -m bench [SECTION ...]` measures, and rewrites those sections of docs/benchmarks.md."""

import importlib
import importlib.metadata
import platform
import re
from pathlib import Path

import click

from pwcgpu._backends.devices import describe_backends

from . import scaling, speed

PAGE = Path(__file__).parents[1] / "docs" / "benchmarks.md"
_FIGURES = {"memory": "scaling", "quality": "quality", "hmm": "hmm", "startup": "startup"}
_SECTIONS = ("speed", "growth", *_FIGURES)
_PACKAGES = (
    "numba scipy TVDCondat2013 fastcpd ruptures pottslab scikit-learn ckwrap bottleneck pykeops "
    "hmmlearn"
)


def _markdown(rows: list[list[str]]) -> str:
    return "\n".join(
        "| " + " | ".join(row) + " |" for row in [rows[0], ["---"] * len(rows[0]), *rows[1:]]
    )


def _machine() -> str:
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    parts = [model[1] if model else platform.processor(), f"Python {platform.python_version()}"]
    parts += [
        f"{name} {found}"
        for name, found in describe_backends().items()
        if "unavailable" not in found
    ]
    installed = {each.name.lower(): each.version for each in importlib.metadata.distributions()}
    parts += [
        f"{name} {installed[name.lower()]}"
        for name in _PACKAGES.split()
        if name.lower() in installed
    ]
    return "Measured on: " + "; ".join(parts) + "."


def _measure(section: str, only: str) -> str:
    if section == "growth":
        return _markdown(scaling.table(only))
    if section == "speed":
        comparisons = list(speed.compare(only))
        if not only:
            speed.plot(comparisons, PAGE.parent / "images" / "speed.png")
        return f"{_markdown(speed.table(comparisons))}\n\n{_machine()}"
    figures = importlib.import_module(f"bench.{_FIGURES[section]}").measure()
    rows = [[f.what, f.value, f.target + ("" if f.met else ", **missed**")] for f in figures]
    return _markdown([["What", "Measured", "Target"], *rows])


@click.command(help=__doc__)
@click.argument("sections", nargs=-1, type=click.Choice(_SECTIONS))
@click.option("--only", default="", help="Run only work whose name has this text; write nothing.")
def main(sections: tuple[str, ...], only: str) -> None:
    for section in sections or _SECTIONS:
        text = _measure(section, only)
        click.echo(f"\n{section}\n\n{text}")
        if not only:
            start, end = f"<!-- {section} -->", f"<!-- /{section} -->"
            before, _, rest = PAGE.read_text("utf-8").partition(start)
            PAGE.write_text(f"{before}{start}\n\n{text}\n\n{end}{rest.partition(end)[2]}", "utf-8")


if __name__ == "__main__":
    main()
