"""Design, export and simulate diffusion MRI sequences, and fit their tensors.

The names in `__all__` are the public API. Each loads its libraries when it is first used.
"""

import importlib
from typing import TYPE_CHECKING, Any

from seqsim.core.errors import InfeasibleError, InputError, SeqsimError, SeqsimWarning
from seqsim.core.version import __version__

if TYPE_CHECKING:
    from seqsim.api.catalogue import list, new
    from seqsim.api.compare import Comparison, compare
    from seqsim.api.design import Design, design
    from seqsim.api.fit import Fit, fit
    from seqsim.api.inspect import Inspection, inspect
    from seqsim.api.lessons import lessons
    from seqsim.api.optimize import Optimum, optimize
    from seqsim.api.recon import Images, recon
    from seqsim.api.run import Run, run
    from seqsim.api.scheme import Scheme, scheme
    from seqsim.api.simulate import Simulation, simulate
    from seqsim.api.viewer import Viewer
    from seqsim.api.waveforms import Waveforms
    from seqsim.designer.context import Context
    from seqsim.designer.encoding import Encoding, Window
    from seqsim.designer.excitation import Excitation, PulseGroup
    from seqsim.designer.frame import Frame
    from seqsim.designer.readout import Readout, ReadoutBlocks
    from seqsim.explorer.start import explore

__all__ = [
    "Comparison",
    "Context",
    "Design",
    "Encoding",
    "Excitation",
    "Fit",
    "Frame",
    "Images",
    "InfeasibleError",
    "InputError",
    "Inspection",
    "Optimum",
    "PulseGroup",
    "Readout",
    "ReadoutBlocks",
    "Run",
    "Scheme",
    "SeqsimError",
    "SeqsimWarning",
    "Simulation",
    "Viewer",
    "Waveforms",
    "Window",
    "__version__",
    "compare",
    "design",
    "explore",
    "fit",
    "inspect",
    "lessons",
    "list",
    "new",
    "optimize",
    "recon",
    "run",
    "scheme",
    "simulate",
]

_ELSEWHERE = {
    "Comparison": "api.compare",
    "Images": "api.recon",
    "Inspection": "api.inspect",
    "Optimum": "api.optimize",
    "Simulation": "api.simulate",
    "Context": "designer.context",
    "Encoding": "designer.encoding",
    "Window": "designer.encoding",
    "Excitation": "designer.excitation",
    "PulseGroup": "designer.excitation",
    "Frame": "designer.frame",
    "Readout": "designer.readout",
    "ReadoutBlocks": "designer.readout",
    "explore": "explorer.start",
    "list": "api.catalogue",
    "new": "api.catalogue",
}
"""Any other name lives in the module of `seqsim.api` that is called like it."""


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'seqsim' has no attribute '{name}'")
    module = _ELSEWHERE.get(name, f"api.{name.lower()}")
    return getattr(importlib.import_module(f"seqsim.{module}"), name)


def __dir__() -> Any:
    return __all__
