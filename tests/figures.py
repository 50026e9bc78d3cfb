"""The figures of `dlra plot`, kept in memory."""

from dlra_mpi.analysis.figures.choices import Choices
from dlra_mpi.analysis.figures.kinds import sheets_of
from dlra_mpi.analysis.figures.sheets import new_figure
from dlra_mpi.analysis.figures.subject import subject_of


def figures_of(source, *kinds):
    sheets = sheets_of(Choices(subject_of(source)), kinds)
    return {kind: new_figure(sheet) for kind, sheet in sheets.items()}
