"""What jaxbeta raises and warns with."""

import difflib
import unicodedata
import warnings
from collections.abc import Iterable


class InputError(ValueError):
    """The data, formula or an argument cannot be used. The message names the cause and the cure."""


class JaxbetaWarning(UserWarning):
    """The result stands, but something about it needs the user's attention."""


def warn(message: str, stacklevel: int = 2) -> None:
    """Give a `JaxbetaWarning`. `stacklevel` counts from the caller, as in `warnings.warn`."""
    warnings.warn(message, JaxbetaWarning, stacklevel=stacklevel + 1)


def unknown_name(kind: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a misspelt column, link or the like, with the nearest known names."""
    names = [str(each) for each in known]
    composed = unicodedata.normalize("NFC", str(name))
    for each in names:
        if each != str(name) and unicodedata.normalize("NFC", each) == composed:
            return InputError(
                f"Unknown {kind} {name!a}. There is {each!a}, the same text in another Unicode form. Copy "
                "that spelling, or normalise both with unicodedata.normalize."
            )
    name = shortened(name) if isinstance(name, str) else name
    by_folded = {known_name.casefold(): known_name for known_name in names}
    nearest = [by_folded[match] for match in difflib.get_close_matches(str(name).casefold(), by_folded)]
    if nearest:
        return InputError(f"Unknown {kind} {name!r}. Did you mean {' or '.join(map(repr, nearest))}?")
    listed = ", ".join(map(repr, names[:30])) + (", …" if len(names) > 30 else "")
    return InputError(f"Unknown {kind} {name!r}. Choose from: {listed or '(none)'}.")


def shortened(text: str) -> str:
    """The user's text, at a length that leaves the rest of a message readable."""
    return text if len(text) <= 200 else f"{text[:150]} … {text[-40:]}"
