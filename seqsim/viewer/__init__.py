"""The viewer of a shot: a page that zooms, for reports, the explorer, notebooks and files.

Python turns a shot into a small mapping of corners, and `viewer.js` draws that with Plotly.
"""

from seqsim.viewer.course import ShownTissue
from seqsim.viewer.markup import fragment, page, scripts
from seqsim.viewer.shots import designed_shot, inspected_shot

__all__ = ["ShownTissue", "designed_shot", "fragment", "inspected_shot", "page", "scripts"]
