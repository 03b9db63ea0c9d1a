"""Benchmarks. `python -m bench --help` lists them. Run them on an idle machine."""
