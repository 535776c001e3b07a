"""Recognise a table with one column for each visit, and say how to reshape it."""

import re
from collections import defaultdict

from klic.errors import DataError, listing
from klic.wording import either, literal, setting

_NUMBERED = re.compile(r"(.*?[^\W\d_])([._ ]?)(\d+)")


def refuse_wide(outcomes: list[str], names: list[str], id: str, time: str | None) -> None:
    """For a table with one row for each subject, whose formula could not be read.

    `outcomes` are the names on the formula's left.
    """
    groups: dict[tuple[str, str], dict[int, str]] = defaultdict(dict)
    for found in filter(None, map(_NUMBERED.fullmatch, names)):
        groups[found[1], found[2]][int(found[3])] = found[0]
    untimed = time is not None and time not in names
    for (stem, mark), visits in groups.items():
        named = len(set(outcomes) & set(visits.values()))
        if len(visits) < 2 or not (named + untimed > 1 or stem in set(outcomes) - set(names)):
            continue
        stems = [s for (s, m), g in groups.items() if m == mark and g.keys() == visits.keys()]
        time = time if time and untimed else "visit"
        varying = ", ".join(literal(n) for s in stems for n in groups[s, mark].values())
        code = either(
            f"pd.wide_to_long(data, [{', '.join(map(literal, stems))}], i={literal(id)}, "
            f"j={literal(time)}, sep={literal(mark)})",
            f'reshape(as.data.frame(data), direction = "long", idvar = {literal(id)}, '
            f"timevar = {literal(time)}, sep = {literal(mark)}, varying = c({varying}))",
        )
        raise DataError(
            f"The table has one column for each visit ({listing(visits.values(), 4)}), but klic "
            "needs one row for each.",
            f"Reshape it{either(' as a pandas table', '')} with `{code}`. Then the response is "
            f"`{stem}`, with {setting(time=time)}.",
        ) from None
