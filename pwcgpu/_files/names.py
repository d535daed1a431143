"""What a column's name says about it, and finding columns by name."""

import operator
import re
import unicodedata
from collections.abc import Sequence

from .options import Column, both, listing

_UNIT = re.compile(
    r"\s*[(\[].*|\s*/.*|[ _,]+(?:in )?(?:[mµμun]?s|secs?|seconds|min|h|m|ft|nm|utc|bp|kb)$"
)
_CLOCK = re.compile(
    r"(?:elapsed|relative|rel\.?|abs\.?|absolute|unix)?[ _]?"
    r"(?:time[ _]?(?:stamp)?|date[ _]?(?:time)?"
    r'|zeit|datum|uhrzeit|temps|tiempo|tempo|fecha|время|时间|時間|x_value)|(?:def=)?"(?:zeit|time)".*'
)
_T_WITH_UNIT = re.compile(r"t[ _/(\[]+(?:[mμun]?s|sec|min|h)[)\]]?")
_COUNTER = re.compile(r"|#|index|idx|n|no\.?|nr\.?|row|(?:frame|sample)s?|unnamed: 0")
_AXIS = re.compile(
    r"t|x|times|depth?|md|tvd|tiefe|pos|position|distance|year|day|s|ms|secs?|seconds|minutes|hours"
)
_ID = re.compile(
    r"(?:.*[ _.])?id|(?:trace|track|trajectory|molecule|particle|spot|roi|series|sweep|trial|run"
    r"|well|subject)[ _]?(?:id|no|nr|number|name|index)?"
)
_CHROMOSOME = re.compile(r"chr|chrom|chromosome")


def fold(name: str) -> str:
    """Drop differences of case, spacing and Unicode spelling."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def stem(name: str) -> str:
    """Fold a name and drop its unit and any comment mark."""
    return _UNIT.sub("", fold(name).lstrip("#% ")) or fold(name)


def is_clock(name: str) -> bool:
    """Tell whether a name means time, whatever the values."""
    return bool(_CLOCK.fullmatch(stem(name)) or _T_WITH_UNIT.fullmatch(fold(name)))


def is_counter(name: str) -> bool:
    """Tell whether a name suits a column that numbers the rows."""
    return bool(_COUNTER.fullmatch(stem(name)))


def is_axis(name: str) -> bool:
    """Tell whether a name suits an axis, though it could be a signal's too."""
    return bool(_AXIS.fullmatch(stem(name))) or is_clock(name) or is_counter(name)


def is_id(name: str) -> bool:
    """Tell whether a name suits a column that says which signal a row belongs to."""
    return bool(_ID.fullmatch(fold(name)))


def is_title(name: str) -> bool:
    """Tell whether a column of text with this name may hold the names of signals."""
    return fold(name) in ("name", "signal", "sample", "channel", "sensor")


def is_chromosome(name: str) -> bool:
    """Tell whether a name means a chromosome's number, which is a label and not a signal."""
    return bool(_CHROMOSOME.fullmatch(fold(name)))


def locate(wanted: Column, names: Sequence[str], setting: str, noun: str = "column") -> int:
    """Find a name or a 0-based index. Digits in a string are an index unless they are a name."""
    if isinstance(wanted, str):
        for spell in (str, fold, stem):
            target = wanted if spell is str else fold(wanted)
            found = [i for i, name in enumerate(names) if spell(name) == target]
            if len(found) == 1:
                return found[0]
            if found:
                raise ValueError(
                    f"{wanted!r} matches {noun}s {found[:12]}; give {both(setting)} one such index"
                )
        index = int(wanted) if re.fullmatch(r"-?\d+", wanted) else len(names)
    else:
        try:
            index = operator.index(wanted)
        except TypeError:
            raise ValueError(f"{both(setting)} takes a name or an index, not {wanted!r}") from None
    if not -len(names) <= index < len(names):
        raise ValueError(
            f"no {noun} {wanted!r}; {both(setting)} takes an index from 0 to {len(names) - 1} "
            f"or one of {listing(list(names))}"
        )
    return index % len(names)
