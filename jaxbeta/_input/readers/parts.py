"""Which of a file's sheets, members or data frames is the table."""

from collections.abc import Sequence

from jaxbeta._errors import InputError, unknown_name


def named_part(sheet: str | int, names: Sequence[str], kind: str) -> str:
    """The one that --sheet gives by its name, or by its position from 1."""
    if isinstance(sheet, str) and sheet in names:
        return sheet
    if name := {str(position): name for position, name in enumerate(names, start=1)}.get(str(sheet)):
        return name
    raise unknown_name(kind, str(sheet), names)


def only_part(names: Sequence[str], kind: str) -> str:
    if not names:
        raise InputError(f"It holds no {kind} with data, so it is empty for jaxbeta. Export the table again.")
    if len(names) > 1:
        shown = ", ".join(map(repr, names[:10])) + (", …" if len(names) > 10 else "")
        raise InputError(f"It has data in the {kind}s {shown}. Choose one with --sheet.")
    return names[0]
