"""Everything that the next step of a run depends on, and so everything that a snapshot keeps.

Shadows are a few particles that are also integrated in full order, to measure the error. The
stepper's memory holds the drifts of earlier steps, which a multistep formula needs.
"""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from ..base.state.ensemble import Ensemble
from ..base.state.stepper_memory import Memory
from ..evaluation.budget import Feedback
from ..evaluation.sampled.sizing import Sizing
from .ringing import Ringing
from .shadows import Shadows


@dataclass(frozen=True)
class RunState:
    """The state of a run between two steps.

    In low rank, the ensemble, its memory and its shadows hold X / scale, where the model's scale
    has a positive number for each unknown.
    """

    ensemble: Ensemble
    memory: Memory = field(default_factory=Memory)  # the stepper's memory for the ensemble
    shadows: Shadows = field(default_factory=Shadows)  # particles that also run in full order
    feedback: Feedback = field(default_factory=Feedback)  # controls the truncation budget
    # The variance of the faintest feature that only a few of the initial particles have, if any
    minority: float | None = None
    ringing: Ringing = field(default_factory=Ringing)  # whether stiff modes need damped steps
    # How many steps so far were damped, and how many used each method of evaluating the increment.
    # `paths.py` reads the latter counts to decide whether to try sampling.
    counts: Counter[str] = field(default_factory=Counter)
    # The sizes that the sampled path has found for its fits, by the names of their pieces
    sizings: dict[str, Sizing] = field(default_factory=dict)

    def counted(self, more: Mapping[str, int]) -> Counter[str]:
        """Return a copy of the counts with `more` added."""
        counts = self.counts.copy()
        counts.update(more)
        return counts

    def without_memory(self) -> "RunState":
        """Drop the earlier drifts of the ensemble and the shadows, so that both restart alike."""
        return replace(self, memory=Memory(), shadows=self.shadows.without_memory())
