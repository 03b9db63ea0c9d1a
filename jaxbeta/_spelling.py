"""Symbols such as μ and ℓ, spelt out where the output's encoding lacks them, as cp1252 does."""

import codecs
import sys
import unicodedata

SPELL_OUT = "jaxbeta.spell_out"  # a value for the `errors` of a stream
_SYMBOLS = {"ℓ": "loglik", "−": "-", "–": "-", "…": "...", "≤": "<=", "≥": ">=", "√": "sqrt", "²": "^2"}


def printable(text: str) -> str:
    """The text in characters that standard output can take."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, SPELL_OUT).decode(encoding)


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    letter = error.object[error.start]
    if "α" <= letter <= "ω":
        return unicodedata.name(letter).split()[-1].lower(), error.start + 1
    return _SYMBOLS.get(letter, ascii(letter)[1:-1]), error.start + 1


codecs.register_error(SPELL_OUT, _spell_out)
