"""Everything that the next step of a run depends on, and so everything that a snapshot keeps."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from ..base.state.ensemble import Ensemble
from ..base.state.stepper_memory import Memory
from ..evaluation.budget import Feedback
from .ringing import Ringing
from .shadows import Shadows


@dataclass(frozen=True)
class RunState:
    """In low rank, the ensemble, its memory and its shadows hold X / scale."""

    ensemble: Ensemble
    memory: Memory = field(default_factory=Memory)  # the stepper's, for the ensemble
    shadows: Shadows = field(default_factory=Shadows)  # particles that also run in full order
    feedback: Feedback = field(default_factory=Feedback)  # the controller of the error budget
    minority: float | None = None  # the variance of the faintest feature that few particles have
    ringing: Ringing = field(default_factory=Ringing)  # whether stiff modes need damped steps
    # The steps so far by their path, which `paths.py` reads, and the damped ones
    counts: Counter[str] = field(default_factory=Counter)

    def counted(self, more: Mapping[str, int]) -> "RunState":
        counts = self.counts.copy()
        counts.update(more)
        return replace(self, counts=counts)

    def without_memory(self) -> "RunState":
        """Restart the stepper, for the ensemble and its shadows alike, so that they agree."""
        return replace(self, memory=Memory(), shadows=self.shadows.without_memory())
