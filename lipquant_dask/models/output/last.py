"""The result as the last number that a program wrote."""

import re

from . import numerals
from .numerals import NO_VALUE, NOT_A_NUMBER, RUN
from .reading import Reading, doubtful, plain, refuse_a_common_factor

#: Digits within a name, as in v(out2), are not numbers.
TOKEN = re.compile(rf"(?P<bad>{NOT_A_NUMBER})|[A-Za-z_]\w*|(?P<run>{RUN})", re.ASCII)
#: A line of nothing but stars is a field that overflowed if it is about as wide as one, and else an ornament.
FIELD_WIDTHS = range(6, 20)


def last_number(text: str, decimal: str | None = None) -> Reading:
    text = plain(text)
    lines = text.split("\n")
    for k in reversed(range(len(lines))):
        tokens = [token for token in TOKEN.finditer(lines[k]) if token.lastgroup and not _is_part_of_a_word(token)]
        if tokens:
            _refuse_a_later_gap(lines, k, tokens[-1])
            return refuse_a_common_factor(text, _last_in_run(tokens[-1], lines[max(k - 2, 0) : k], decimal))
    raise ValueError("there is no number")


def _is_part_of_a_word(token: re.Match[str]) -> bool:
    """As in N/mm^2, 1/s, solver-39 and v1.2."""
    before, after = token.string[max(token.start() - 40, 0) : token.start()], token.string[token.end() :][:2]
    if token["bad"]:
        return False
    if re.search(r"(?:[^\W\d]|[)\]])(?:\^|\*\*)[({]?$", before):
        return True
    if token[0] == "1" and re.match(r"/[^\W\d]|/\(", after):
        return bool(re.search(r"[\d.] *[\[(]?$", before))
    if not re.search(r"\w$", before, re.ASCII) or token[0][0] == "+":
        return False
    is_version = token[0].rstrip(".").count(".") > 1 and not re.search(r"\d[-+]", token[0])
    return is_version or "." not in token[0].rstrip(".") or bool(re.search(r"\b[vV]\d+$", before))


def _refuse_a_later_gap(lines: list[str], k: int, token: re.Match[str]) -> None:
    """A run that diverged must not be read as whatever number it printed before."""
    label = lines[k][: token.start()].strip()
    rest = lines[k][token.end() :]
    framed = lines[k].lstrip().startswith("**")
    if token["bad"] or re.search(rf"[=:] *(?:{NO_VALUE}|\*\*|$)|^ +(?:{NO_VALUE}) *$", rest.rstrip()):
        gap: str | None = lines[k]
    elif re.search(r"\*{3,}|(?<!\S)\*\*(?!\S)", rest) and not framed:
        gap = lines[k]
    else:
        gap = next((lines[j] for j in range(k + 1, len(lines)) if _lacks_its_value(lines, j, label)), None)
    if gap is not None:
        raise ValueError(
            f"the result in {gap.strip()[-120:]!r} is not a finite number. If it is not the result, give a pattern"
        )


def _lacks_its_value(lines: list[str], j: int, label: str) -> bool:
    """Whether a line with no number in it stands where one should."""
    line = lines[j].strip()
    if re.search(rf"[=:] *\*\*|[^=]= *(?:{NO_VALUE}|$)", line) or (label[-1:] in ("=", ":") and line.startswith(label)):
        return True
    stars = re.search(r"\*{3,}", line)
    if stars is None or re.fullmatch(r"\*+[^*]*\w[^*]*\*+", line):
        return False
    if stars.start():
        return True
    return (len(stars[0]) in FIELD_WIDTHS or len(line) == len(lines[j - 1])) and lines[j] not in lines[:j]


def _last_in_run(token: re.Match[str], lines_above: list[str], decimal: str | None) -> Reading:
    line, run = token.string, token[0].removesuffix(".")
    *earlier, last = numerals.fields(run)
    if re.search(r"[A-Za-z_]\d*$", line[max(token.start() - 40, 0) : token.start()]) and run[0] != "+":
        raise doubtful(run, line, "touches a name, and may be a part of it")
    if earlier and not _stands_alone(last[0], earlier[-1][0], run[last.start() - 1]):
        raise doubtful(run, line, "may be a range, a date, a time or a fraction")
    number, end = last[0], token.start() + len(run)
    if "," in number:
        cell = number.rpartition(",")[2]
        if not numerals.joins_across_comma(number, len(number) - len(cell), len(number), decimal):
            number = cell
        elif decimal != "," and (_has_cells([*lines_above, line[: end - len(number)]]) or _counts(lines_above, line)):
            raise doubtful(number, line, "may be two cells of a table")
    start = end - len(number)
    if found := numerals.doubts(line, start, end):
        raise doubtful(number, line, found[0][1])
    if (group := numerals.spaced_thousands(line, start, end)) and not numerals.is_a_row(
        line, group.start(), lines_above
    ):
        raise doubtful(group[0], line, "may be one number or two")
    return Reading(numerals.value_of(number, decimal), line, start, end)


def _stands_alone(field: str, previous: str, between: str) -> bool:
    """Whether a field is a number of its own. A column touches the one before it only when it is full."""
    if between in ":/":
        return between == ":" and not re.match(r"\d\d(?!\d)", field)
    decimals = re.search(r"[.,](\d+)([eEdDqQ]?)", field)
    return bool(decimals and (len(decimals[1]) >= 3 or decimals[2] or len(field) > len(previous) + 1))


def _counts(lines_above: list[str], line: str) -> bool:
    """Whether what stands before the first comma counts up from the line above."""
    this, above = (re.match(r" *(\d+),", each) for each in (line, "".join(lines_above[-1:])))
    return bool(this and above and int(this[1]) > int(above[1]))


def _has_cells(lines: list[str]) -> bool:
    """Whether commas with no space beside them part cells here, and do not just group thousands."""
    return any(re.search(r"[^\d\s],\S|\d,(?!\d{3}(?!\d))\S|\.\d+,\S|\S,$", line) for line in lines)
