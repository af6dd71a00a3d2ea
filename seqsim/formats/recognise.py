"""Files that are not quite what their names say."""

import re

_BY_START = {
    rb"\Z": "It is empty.",
    rb"\x1f\x8b|BZh\d1AY|\x28\xb5\x2f\xfd|\xfd7zXZ": "It is compressed: unpack it first.",
    rb"PK\x03\x04": "It is compressed: unpack it first, or export it if it is an office document.",
    rb"version https://git-lfs": "It is a Git LFS pointer: fetch the file with `git lfs pull`.",
    rb"(?i)\s*<(!doctype html|html)": "It is a web page: download the raw file.",
    rb"\{\\rtf": "It is rich text: save it as plain text.",
}


def what_it_is(start: bytes) -> str:
    """Say in a sentence what a failed download or export has left, from its first bytes. Else return ""."""
    return next((text for pattern, text in _BY_START.items() if re.match(pattern, start[:1024])), "")
