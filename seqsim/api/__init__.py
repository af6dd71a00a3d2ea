"""The public functions, one module each, and the objects that they return."""

from seqsim.core.scratch import place_matplotlib

place_matplotlib()
