"""Levels that may not be the groups that the user has in mind."""

import itertools
import re
import unicodedata
from collections import defaultdict

import numpy as np

from jaxbeta._errors import warn
from jaxbeta._input.formulas.factors import Levels

_STRAY_SHARE = 0.25  # of the rows of the commoner spelling
_GENOTYPE = re.compile(r"(?:([a-z])\1)+")


def warn_of_lookalike_levels(label: str, factor: Levels) -> None:
    """Levels such as "Bern", "BERN" and "Bern." are more often slips than groups."""
    counts = dict(zip(factor.levels, np.bincount(factor.codes), strict=True))
    groups = defaultdict(list)
    for level in factor.levels:
        groups[_bare(level).casefold()].append(level)
    for word, spellings in groups.items():
        are_codes = _are_codes(word, [_bare(level) for level in spellings], len(groups))
        for one, other in itertools.combinations(spellings, 2):
            rare, common = sorted((counts[one], counts[other]))
            is_stray = len(word) > 2 or word == "no" or rare <= _STRAY_SHARE * common
            if _bare(one) == _bare(other) or (is_stray and not are_codes):
                warn(
                    f"{label!r} has the levels {one!r} and {other!r}, which look alike but count as "
                    "different. If they are the same, spell them the same.",
                    stacklevel=4,
                )
                return


def warn_of_rounded_codes(label: str, factor: Levels) -> None:
    """pandas reads whole numbers with a gap as floats, and long codes have then already lost digits."""
    if any(isinstance(level, float) and abs(level) > 2**53 for level in factor.levels):
        warn(
            f"{label!r} has codes with more digits than their type, float, can hold, so some levels may have "
            "merged. Read the column as text.",
            stacklevel=4,
        )


def _bare(level: object) -> str:
    return " ".join(unicodedata.normalize("NFKC", str(level)).split()).rstrip(".")


def _are_codes(word: str, spellings: list[str], words: int) -> bool:
    """Whether case carries the meaning, as in the genotypes AA, Aa and aa, of which one may well be rare."""
    if _GENOTYPE.fullmatch(word):
        return words == 1 or any(not each.isupper() and not each.islower() for each in spellings)
    is_haplotype = any(each[:1].islower() and each[1:].isupper() for each in spellings)
    return len(word) <= 2 and word != "no" and (words == 1 or is_haplotype)
