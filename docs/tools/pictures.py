"""Redraw the manual's pictures: `python docs/tools/pictures.py [NAME ...]`, by default all of them.

Each public function of the modules below makes one picture, `docs/images/NAME.png`, with hyphens for the
underscores in its name. It returns a Matplotlib figure or a Pillow image.
"""

import inspect
import io
import sys
from importlib import import_module
from pathlib import Path

from matplotlib.figure import Figure
from PIL import Image

FOLDER = Path(__file__).parents[1] / "images"
MODULES = ("pictures_of_designs", "pictures_of_scans", "pictures_of_pages")
WIDEST, COLOURS = 1100, 128


def drawings():
    """Return the function for each picture, by its name."""
    return {
        name.replace("_", "-"): function
        for module in map(import_module, MODULES)
        for name, function in inspect.getmembers(module, inspect.isfunction)
        if function.__module__ == module.__name__ and not name.startswith("_")
    }


def save(picture, path):
    """A palette of few colours keeps the files small enough for the repository."""
    if isinstance(picture, Figure):
        picture.savefig(buffer := io.BytesIO(), format="png", dpi=100)
        picture = Image.open(buffer)
    picture = picture.convert("RGB")
    picture.thumbnail((WIDEST, 4 * WIDEST), Image.Resampling.LANCZOS)
    picture.quantize(COLOURS, Image.Quantize.MAXCOVERAGE, kmeans=2).save(path, optimize=True)


if __name__ == "__main__":
    known = drawings()
    if unknown := set(sys.argv[1:]) - set(known):
        sys.exit(f"There is no picture {', '.join(sorted(unknown))}. There are: {', '.join(known)}.")
    for name in sys.argv[1:] or known:
        save(known[name](), path := FOLDER / f"{name}.png")
        print(f"{path.name}: {path.stat().st_size // 1000} kB")
