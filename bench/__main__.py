import os

import click

from bench import (
    ablations,
    accuracy,
    averaging,
    bound,
    costs,
    device,
    families,
    gpu,
    held_out,
    intervals,
    own_code,
    paired,
    paper,
    prediction,
    profile,
    scale,
    start,
    tables,
    throughput,
)
from bench.page import write_section

SECTIONS = {
    "throughput": throughput.section,
    "tables": tables.section,
    "device": device.section,
    "profile": profile.section,
    "cores": scale.cores,
    "million": scale.million,
    "memory": scale.memory,
    "start": start.section,
    "bound": bound.section,
    "costs": costs.section,
    "families": families.section,
    "study": throughput.study,
    "paired": lambda: paired.compare(list(paired.CASES)),
}
OTHER_PAGES = {
    "gpu": ("hardware.md", gpu.section),
    "ablations": ("heuristics.md", ablations.section),
    "maxima": ("maxima.md", accuracy.section),
    "held-out": ("prediction.md", held_out.section),
    "held-out-further": ("prediction.md", held_out.further),
    "average-times": ("prediction.md", averaging.times),
    "average-chains": ("prediction.md", averaging.chains),
    "evidence": ("prediction.md", averaging.choices),
    "average-intervals": ("prediction.md", averaging.intervals),
    "guard": ("fragile-winners.md", prediction.designs),
    "guard-costs": ("fragile-winners.md", prediction.costs),
    "paper": ("paper.md", paper.section),
    "own-code": ("monte-carlo.md", own_code.section),
    "intervals": ("monte-carlo.md", intervals.section),
}


@click.command()
@click.argument("names", nargs=-1, type=click.Choice([*SECTIONS, *OTHER_PAGES]))
@click.option("--runs", default=3, help="How often to repeat the timings that are medians.")
@click.option("--json", "as_json", is_flag=True, help="Print the figures of `device`, and rewrite nothing.")
def main(names: tuple[str, ...], runs: int, as_json: bool) -> None:
    """Measure, and rewrite those sections of docs/. Without names, all of docs/performance.md."""
    if as_json:
        if names != ("device",):
            raise click.UsageError("--json goes with `device` alone.")
        return click.echo(device.section(as_json=True))
    os.environ["BENCH_RUNS"] = str(runs)
    for name in names or SECTIONS:
        page, section = OTHER_PAGES.get(name) or ("performance.md", SECTIONS[name])
        text = section()
        click.echo(text)
        write_section(page, name, text)
    return None


if __name__ == "__main__":
    main()
