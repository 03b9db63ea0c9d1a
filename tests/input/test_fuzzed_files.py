"""Any file ends in a table or an InputError, within a cap on memory and time."""

import io
import itertools
import os
import random
import signal
import subprocess
import sys
import time
import warnings
import zipfile
from unittest import mock

import numpy as np
import pandas as pd
import pytest

from jaxbeta import InputError, JaxbetaWarning
from jaxbeta._input.readers.delimited import DelimitedText
from tests.datasets import simulated
from tests.input import forms

TABLE = simulated(12, 2).assign(town=np.resize(["Zürich", 'a "b"; c, d', None], 12), count=range(12))
PIECES = [
    *(bytes([byte]) for byte in b'",;|\t \r\n\0\x1a\x1c\xff#%.-e0'),
    *(text.encode() for text in ('""', "\r\n", "\ufeff", "\u2028", "\u00a0", "−", "٣", "²", "sep=", "NA")),
    *(b"inf", b"1e999", b"9" * 30, b"1,234", b"2024-02-30", b"9999-12-31", b"TRUE", b"Unnamed: 0"),
    *(b"\xff\xff\xff\x7f", b"\x7f\xff\xff\xff", b"\0\0\0\0"),
]
FLAGS = {
    "delimiter": [",", ";", "tab", "space", "^", "]", "\\", "é", "\0", "", "1"],
    "decimal": [".", ","],
    "encoding": ["utf-16", "latin-1", "utf-7", "unicode_escape", "idna", "hex", "\0", ""],
    "header_row": [1, 2, 3, 10**30],
    "skip_under_header": [0, 1, 500],
    "skip_footer": [0, 1, 500],
    "sheet": ["1", "0", "data", "²"],
    "na_values": [["-999"], [""], ["1", "inf"]],
}


def mutated(content, rng):
    content = bytearray(content)
    for _ in range(rng.choice([1, 1, 2, 4, 16])):
        start = rng.randrange(min(len(content), rng.choice([40, 10**9])) + 1)
        end = start + rng.choice([0, 1, 1, 4, 30, 10**9])
        piece = rng.choice([b"", rng.randbytes(1), content[start:end][:2000], *rng.sample(PIECES, 5)])
        content[start:end] = piece * rng.choice([1] * 12 + [2, 3, 300])
    return bytes(content)


def damaged_file(rng, originals):
    content = rng.choice(originals)
    if content.startswith(b"PK") and rng.random() < 0.7:  # or the checksums would stop everything
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            members = {name: archive.read(name) for name in archive.namelist()}
        name = rng.choice(list(members))
        return forms.zipped(members | {name: mutated(members[name], rng)})
    return mutated(content, rng)


def fuzz(seeds, seconds=float("inf")):
    """Run in a process of its own, which the caps may end. The last seed that it printed is at fault."""
    import resource

    from tests.input.test_other_formats import FILES, TEXTS, rds

    resource.setrlimit(resource.RLIMIT_DATA, (3 * 2**30, 3 * 2**30))
    usual = [forms.content_of(TABLE, form) for form in forms.FORMS]
    slow = [make() for make in FILES.values()] + [rds(TEXTS, compression=None)]
    warnings.simplefilter("ignore", JaxbetaWarning)
    end = time.monotonic() + seconds
    for seed in itertools.takewhile(lambda _: time.monotonic() < end, seeds):
        print(seed, flush=True)
        rng = random.Random(seed)
        content = damaged_file(rng, slow if seed % 200 == 199 else usual)
        flags = {name: rng.choice(values) for name, values in FLAGS.items() if rng.random() < 0.05}
        signal.setitimer(signal.ITIMER_PROF, 10)
        try:
            assert len(forms.read(content, **flags)) > 0
        except InputError as error:
            assert "does not fit in memory" not in str(error) or content.startswith(b"PAR1")


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the caps")
def test_a_damaged_file_ends_in_a_table_or_an_input_error(request):
    call = "fuzz(range(10**9), 600)" if request.config.getoption("--thorough") else "fuzz(range(199))"
    done = subprocess.run(
        [sys.executable, "-c", f"from tests.input.test_fuzzed_files import fuzz; {call}"],
        cwd=request.config.rootpath,
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1", "ARROW_DEFAULT_MEMORY_POOL": "system"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, (done.stdout.split()[-1:], done.stderr[-2000:])


def outcome(content):
    try:
        return forms.read(content)
    except InputError as error:
        return str(error).partition("data. ")[2]


@pytest.mark.filterwarnings("ignore::jaxbeta.JaxbetaWarning")
def test_arrows_reader_gives_what_the_careful_one_gives(request):
    originals = [forms.content_of(TABLE, form) for form in ("csv", "bom", "tabs", "all quoted", "empty rows")]
    regular_columns, taken = DelimitedText.regular_columns, []

    def watched(*arguments):
        taken.append(regular_columns(*arguments))
        return taken[-1]

    for seed in range(20_000 if request.config.getoption("--thorough") else 150):
        rng = random.Random(seed)
        content = bytearray(rng.choice(originals))
        place = rng.choice([place for place, byte in enumerate(content) if byte in b'",\t\n'])
        content.insert(place + rng.randrange(2), rng.choice(b'" \t\r\n,\x1c\x0b'))
        with mock.patch.object(DelimitedText, "regular_columns", watched):
            quick = outcome(bytes(content))
        with mock.patch.object(DelimitedText, "regular_columns", return_value=None):
            careful = outcome(bytes(content))
        assert quick.equals(careful) if isinstance(quick, pd.DataFrame) else quick == careful, seed
    assert sum(columns is not None for columns in taken) > len(taken) / 4
