import click

from bench import accuracy, bound, costs, families, intervals, paper, profile, scale, start, throughput
from bench.page import write_section

SECTIONS = {
    "throughput": throughput.section,
    "profile": profile.section,
    "cores": scale.cores,
    "million": scale.million,
    "memory": scale.memory,
    "start": start.section,
    "bound": bound.section,
    "costs": costs.section,
    "families": families.section,
    "study": throughput.study,
}
OTHER_PAGES = {
    "maxima": ("maxima.md", accuracy.section),
    "paper": ("paper.md", paper.section),
    "intervals": ("monte-carlo.md", intervals.section),
}


@click.command()
@click.argument("names", nargs=-1, type=click.Choice([*SECTIONS, *OTHER_PAGES]))
def main(names: tuple[str, ...]) -> None:
    """Measure, and rewrite those sections of docs/. Without names, all of docs/performance.md."""
    for name in names or SECTIONS:
        page, section = OTHER_PAGES.get(name) or ("performance.md", SECTIONS[name])
        text = section()
        click.echo(text)
        write_section(page, name, text)


if __name__ == "__main__":
    main()
