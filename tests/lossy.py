"""`design` and `inspect` for tests whose waveforms may leave a concomitant residue."""

import warnings

import seqsim


def _judged(function, listed):
    def call(*arguments, **keys):
        """The warning must come just where over 5% is lost. Any other is passed on."""
        with warnings.catch_warnings(record=True, action="always") as caught:
            result = function(*arguments, **keys)
        others = [one.message for one in caught if "Concomitant fields take" not in str(one.message)]
        losses = [each["concomitant_loss"] or 0 for each in getattr(result, listed) if each["b_true"] >= 50]
        assert len(caught) - len(others) == (max(losses, default=0) > 0.05)
        for message in others:
            warnings.warn(message, stacklevel=2)
        return result

    return call


design, inspect = _judged(seqsim.design, "volumes"), _judged(seqsim.inspect, "echoes")
