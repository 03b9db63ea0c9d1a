"""Oversized and garbled formulas end quickly, in a design or an InputError."""

import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the caps on memory and time need Linux")


def run_capped(*arguments):
    command = [sys.executable, "-m", "tests.input.fuzz_formulas", *arguments]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]


def test_each_oversized_formula_is_refused_at_once():
    run_capped("oversized")


def test_random_formulas_end_in_a_design_or_a_refusal(request):
    run_capped("random", "0", "40000" if request.config.getoption("--thorough") else "300")
