"""Writing measured tables into the manual."""

from pathlib import Path

DOCS = Path(__file__).parents[1] / "docs"


def markdown(rows: list[list[str]], rule: str = "---") -> str:
    """A table with a header. `rule` aligns every column but the first."""
    lines = [rows[0], ["---"] + [rule] * (len(rows[0]) - 1), *rows[1:]]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def rewrite(page: str, section: str, text: str) -> None:
    """Put `text` between a section's two markers."""
    start, end, path = f"<!-- {section} -->", f"<!-- /{section} -->", DOCS / page
    before, _, rest = path.read_text("utf-8").partition(start)
    path.write_text(f"{before}{start}\n\n{text}\n\n{end}{rest.partition(end)[2]}", "utf-8")
