"""The figure for a paper: as wide as a column, with a row for each network."""

from collections.abc import Sequence
from pathlib import Path

from matplotlib import rc_context, ticker
from matplotlib.figure import Figure

from . import plots
from .names import HEADLINE
from .summary import Summary

COLUMN_WIDTH = 3.4  # inches, as in a paper of two columns
ROW_HEIGHT = 1.3
LEGEND_LINE = 0.14
DOTS_PER_INCH = 300
STYLE = {
    "font.size": 7,
    "axes.titlesize": 7.5,
    "axes.titlepad": 3,
    "axes.labelpad": 1.5,
    "axes.linewidth": 0.6,
    "xtick.major.pad": 1.5,
    "ytick.major.pad": 1.5,
    "ytick.minor.pad": 2.5,
    "pdf.fonttype": 42,  # publishers refuse Type 3 fonts
}


def plot(summaries: Sequence[Summary], titles: Sequence[str], path: Path) -> None:
    """Plot the validation loss of each family against epochs and gradients, as PNG and as PDF.

    With several networks it has only the methods of the paper's comparison.
    """
    is_single = len(summaries) == 1
    families = [
        [family for family in summary.families() if is_single or family in HEADLINE]
        or list(summary.lines)
        for summary in summaries
    ]
    legend_lines = (len(set().union(*families)) + 1) // 2
    height = ROW_HEIGHT * (len(summaries) + 0.5 * is_single) + LEGEND_LINE * (legend_lines + 1)
    with rc_context(STYLE):  # type: ignore[arg-type]
        figure = Figure((COLUMN_WIDTH, height), layout="constrained")
        grid = figure.subplots(len(summaries), 2, squeeze=False, sharey="row")
        for row, summary, labels, title in zip(grid, summaries, families, titles, strict=True):
            for axes, unit in zip(row, ("epochs", "gradients"), strict=True):
                plots.draw(axes, summary, labels, "validation", unit, line_scale=0.6)
                axes.xaxis.set_major_locator(ticker.MaxNLocator(4, steps=[1, 2, 2.5, 5, 10]))
            # A title that took part in the layout would widen the left panel to its own length.
            row[0].set_title(" ")
            row[0].text(0, 1.05, title, transform=row[0].transAxes, weight="bold", in_layout=False)
            row[1].set_ylabel(None)
        figure.align_ylabels()
        spacing = {"handlelength": 1.8, "columnspacing": 1, "handletextpad": 0.5, "borderpad": 0}
        plots.add_legend(figure, loc="outside upper center", ncols=2, frameon=False, **spacing)
        plots.save(figure, path, DOTS_PER_INCH)
        plots.save_pdf(figure, path.with_suffix(".pdf"))
