"""The method `plot`, which results, snapshots and runs share. It loads matplotlib on first use."""

from collections.abc import Mapping, Sequence
from typing import Any

from ..base.errors import InputError


def require_matplotlib() -> None:
    try:
        import matplotlib  # noqa: F401
    except ImportError:
        raise InputError("plots need matplotlib: run `pip install matplotlib`") from None


class Plottable:
    """A `Result`, a `Snapshot` or a `Run`."""

    def plot(
        self,
        kind: str = "mean",
        ax: Any = None,
        *,
        time: float | None = None,
        component: str | Sequence[str] | None = None,
        entries: Any = None,
        output: Any = None,
        threshold: Any = None,
        labels: Mapping[str, str] | None = None,
        size: Sequence[float] | None = None,
    ) -> Any:
        """Draw a figure with matplotlib, and return its axes. No file is written. Collective.

        Under MPI every process gets the whole figure, so save it on one of them.

        Parameters
        ----------
        kind : str, default "mean"
            What to draw:

            - "mean": each field's mean, with quantiles or a map of the standard deviation;
            - "exceedance": the probability that each unknown exceeds `threshold`;
            - "paths": quantiles and a few particles of some unknowns, at the stored times;
            - "histogram": the distribution of some unknowns;
            - "observed": the outputs of `observe` in time, with histograms of each
              particle's minimum, maximum and average;
            - "modes": the leading eigenvectors of the covariance;
            - "spectrum": its eigenvalues;
            - "rank": the rank in time, and the measured errors.
        ax : matplotlib.axes.Axes or list, optional
            Where to draw. A figure may have several panels, counted row by row. One axes gets the
            first panel, and a list gets as many as it has items; None in the list skips a panel.
            By default all panels are drawn in a new figure.
        time : float, optional
            The time of the snapshot, for a `Run`. The default is the last one.
        component : str or list of str, optional
            The components to draw. The default is the first six.
        entries : int, str or list, optional
            Up to four unknowns for "paths" and "histogram", as in ``[5, "v[3]"]``. The default is
            the unknown of each component that varies most.
        output : int, str or list, optional
            Up to four outputs for "observed", by name or number. The default is the first four.
        threshold : float or list of float, optional
            Up to four levels. "exceedance" needs it.
        labels : dict, optional
            Texts for axes and colour bars, which may have units and ``$formulas$``. The keys are
            "x", "y" and "z", "t" for the time, the name of a component ("X" if there are none) or
            of an output, and "title" for the title of a new figure. An empty title also removes
            that of a single panel.
        size : (float, float), optional
            The width and height of a new figure, in inches. Below a width of 5 the text is 8 pt.

        Returns
        -------
        matplotlib.axes.Axes or numpy.ndarray
            `ax` if it was given. Otherwise the new axes, or a vector of them if there are several
            panels. Their ``figure.savefig`` embeds TrueType fonts in a PDF, as journals ask.

        Examples
        --------
        >>> import numpy as np, dlra_mpi as dlra
        >>> x = np.linspace(0, 1, 50)
        >>> sde = dlra.SDE(50, noise=dlra.AdditiveNoise(np.sin(np.pi * x)), coordinates=x)
        >>> result = dlra.solve(sde, end=1, step=0.5, particles=1000, seed=1)
        >>> ax = result.plot("exceedance", threshold=0.5, labels={"x": "x (m)"})
        >>> ax.figure.savefig("exceedance.pdf")
        """
        require_matplotlib()
        from .figures.kinds import plot

        parts = {"component": component, "entries": entries, "output": output}
        return plot(self, kind, ax, time, labels, size, threshold=threshold, **parts)
