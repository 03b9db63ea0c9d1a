"""The variable that SPSS's WEIGHT BY or Stata's svyset left in a file, which pyreadstat does not report."""

import itertools
import math
import re
from collections.abc import Mapping

# A characteristic is its owner, its name and its value. The first two have 33 bytes, or 129 from Stata 14.
_SVYSET = re.compile(rb"(?s)_dta\0(?:.{28}_svy_wvar\0.{23}|.{124}_svy_wvar\0.{119})([^\0]+)")
# The records for the number of variables (4), the precision (5) and the weight (6), then a variable's (7).
_PORTABLE = re.compile(rb"4\w+/(?:5\w+/)?6\w/([^/]+)7\w+/\w/")


def find_weight(content: bytes, kind: str, widths: Mapping[str, int]) -> str | None:
    """`widths` has the bytes of each variable, in the file's order."""
    if kind == "SPSS file":
        # The header gives a slot of 8 bytes, from 1. Long text is cut into parts of 252, padded to 256.
        slots = (math.ceil((w if w <= 256 else w + 4 * ((w - 1) // 252)) / 8) for w in widths.values())
        position = int.from_bytes(content[76:80], "little" if content[64] else "big")
        return dict(zip(itertools.accumulate(slots, initial=1), widths, strict=False)).get(position)
    if kind == "Stata file":
        found = _SVYSET.search(content)
    else:
        found = _PORTABLE.search(b"".join(content[:8192].splitlines()))
    return name if found and (name := found[1].decode(errors="replace")) in widths else None
