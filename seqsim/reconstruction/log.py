"""What a reconstruction has inferred, corrected and skipped."""

from dataclasses import dataclass, field

from seqsim.core.errors import InputError


class NotAnImageError(InputError):
    """The readouts of a sequence cannot be sorted into 2D images."""


@dataclass
class Log:
    """Sentences for the user, each kept once.

    Attributes
    ----------
    entries
        Each sentence, and whether it is a warning: a reason to doubt the images.
    """

    entries: dict[str, bool] = field(default_factory=dict)

    def note(self, sentence: str) -> None:
        """Record something that was done."""
        self.entries[sentence] = False

    def warn(self, sentence: str) -> None:
        """Record a reason why the images may be wrong."""
        self.entries[sentence] = True
