"""Runs the lessons, and stores each beside itself as a page with its text, code, figures and result.

    python docs/tools/lesson_pages.py          # all, and index.html
    python docs/tools/lesson_pages.py 7 8      # only these, and index.html

A page has no script and loads nothing. Its formulas are outlines that Matplotlib has set.
"""

import ast
import base64
import contextlib
import hashlib
import inspect
import io
import re
import runpy
import sys
import textwrap
from html import escape
from pathlib import Path
from unittest import mock

import matplotlib.pyplot as plt
from markdown import markdown
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.path import Path as Outline
from matplotlib.textpath import TextToPath
from PIL import Image
from pygments import highlight
from pygments.formatters import HtmlFormatter
from pygments.lexers import PythonLexer

FOLDER = Path(__file__).parents[2] / "lessons"
LESSONS = sorted(FOLDER.glob("*.py"), key=lambda path: int(path.name.split("_")[0]))

_STYLE = """
body { font: 17px/1.55 system-ui, sans-serif; color: #1a1a1a; background: #fff; max-width: 920px;
  margin: 1.5rem auto; padding: 0 1rem; }
h1 { font-size: 1.7rem; } h2 { font-size: 1.25rem; } a { color: #006ba4; }
img { display: block; max-width: 100%; height: auto; margin: 1rem auto; }
table { border-collapse: collapse; }
th, td { text-align: left; padding: .3rem 1.5rem .3rem 0; border-bottom: 1px solid #ddd; }
pre { font-size: 13px; overflow-x: auto; background: #f6f6f6; padding: .7rem; }
pre.result { font-size: 15px; white-space: pre-wrap; border-left: 4px solid #006ba4; }
summary, nav, footer { color: #555; font-size: .88rem; } summary { cursor: pointer; }
footer { margin-top: 2rem; }
svg { overflow: visible; fill: currentColor; }
svg.display { display: block; max-width: 100%; margin: 1.2rem auto; }
.k, .kn, .kc, .ow { color: #006ba4; } .s2, .sd, .sa { color: #a04200; } .c1 { color: #666; }
"""
_LETTERS = {Outline.MOVETO: "M", Outline.LINETO: "L", Outline.CURVE3: "Q", Outline.CURVE4: "C"}
_DPI, _COLOURS = 110, 96


def fingerprint(lesson: Path) -> str:
    """Of the lesson and of this script. A page that does not hold it is out of date."""
    text = lesson.read_text("utf-8") + Path(__file__).read_text("utf-8")
    return hashlib.sha256(text.encode()).hexdigest()


def page(lesson: Path) -> str:
    """Run a lesson in marimo, assertions and all, and return its page."""
    printed = io.StringIO()
    plain = {"md": inspect.cleandoc, "as_html": lambda figure: figure, "vstack": list}
    with plt.rc_context(), mock.patch.multiple("marimo", **plain), contextlib.redirect_stdout(printed):
        outputs, _ = runpy.run_path(str(lesson))["app"].run()
    glyphs, parts, code = {}, [], []
    for source, output in zip(_cells(lesson), [None, *outputs], strict=True):
        if source.startswith("mo.md("):
            parts.append(_shown(output, glyphs))
        elif output is None:
            code.append(source)
        else:
            parts += [_code([*code, source]), _shown(output, glyphs)]
            code = []
    plt.close("all")
    outlines = "".join(f'<path id="g{number}" d="{path}"/>' for path, number in glyphs.items())
    body = [
        '<nav><a href="index.html">All lessons</a></nav>',
        *parts,
        _code(code),
        f'<pre class="result">{escape(printed.getvalue())}</pre>',
        f"<footer>To change this lesson and run it: <code>marimo edit {lesson.name}</code></footer>",
        f'<svg width="0" height="0" aria-hidden="true"><defs>{outlines}</defs></svg>',
        f"<!-- {fingerprint(lesson)} -->",
    ]
    return _document(_title(lesson), "\n".join(body))


def index() -> str:
    """Return the page that links to all lessons."""
    links = (f'<p><a href="{lesson.stem}.html">{escape(_title(lesson))}</a></p>' for lesson in LESSONS)
    how = (
        "<p>Each page shows a lesson as it ran. To change one, install seqsim with its extra "
        f"<code>explore</code>, and type <code>marimo edit {LESSONS[0].name}</code> in this folder.</p>"
    )
    return _document("seqsim's lessons", "\n".join(["<h1>Lessons in diffusion MRI</h1>", how, *links]))


def _title(lesson: Path) -> str:
    return re.search(r"^    # (\d+\. .*)", lesson.read_text("utf-8"), re.MULTILINE)[1]


def _document(title: str, body: str) -> str:
    return (
        '<!doctype html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{escape(title)}</title>\n<style>{_STYLE}</style>\n</head>\n<body>\n{body}\n</body>\n</html>\n"
    )


def _cells(lesson: Path) -> list[str]:
    """The code of each cell, as marimo shows it."""
    text, cells = lesson.read_text("utf-8"), []
    for node in ast.parse(text).body:
        if isinstance(node, ast.FunctionDef) and node.name != "_":
            cells.append(ast.get_source_segment(text, node))
        elif isinstance(node, ast.FunctionDef | ast.With):
            body = [statement for statement in node.body if not isinstance(statement, ast.Return)]
            lines = text.splitlines()[body[0].lineno - 1 : body[-1].end_lineno]
            cells.append(textwrap.dedent("\n".join(lines)))
    return cells


def _code(cells: list[str]) -> str:
    coloured = highlight("\n\n\n".join(cells), PythonLexer(), HtmlFormatter(nowrap=True))
    coloured = re.sub(r'<span class="(?:n|p|o|w|nb|mi|mf)">(.*?)</span>', r"\1", coloured)
    return f"<details><summary>Code</summary><pre>{coloured}</pre></details>"


def _shown(output: str | Figure | list, glyphs: dict[str, int]) -> str:
    if isinstance(output, list):
        return "\n".join(_shown(item, glyphs) for item in output)
    return _picture(output) if isinstance(output, Figure) else _text(output, glyphs)


def _text(text: str, glyphs: dict[str, int]) -> str:
    """Markdown with formulas between dollar signs."""
    formulas = []

    def set_aside(match: re.Match[str]) -> str:
        formulas.append(_formula(" ".join(match[2].split()), match[1] == "$$", glyphs))
        return f"FORMULA{len(formulas) - 1}."

    html = markdown(re.sub(r"(\$\$?)(.+?)\1", set_aside, text, flags=re.DOTALL), extensions=["tables"])
    return re.sub(r"FORMULA(\d+)\.", lambda match: formulas[int(match[1])], html)


def _formula(tex: str, display: bool, glyphs: dict[str, int]) -> str:
    """SVG in hundredths of an em. `glyphs` numbers the outlines that the page's formulas share."""
    known = tex.replace(r"\frac", r"\dfrac") if display else tex
    known = "$" + known.replace(r"\tfrac", r"\frac").replace(r"\int ", r"\int\; ") + "$"
    setter, font = TextToPath(), FontProperties(size=100, math_fontfamily="cm")
    width, height, depth = setter.get_text_width_height_descent(known, font, ismath=True)
    placed, shapes, bars = setter.get_glyphs_mathtext(font, known)
    marks = [f'<path d="{_path(*bar)}"/>' for bar in bars]
    for name, x, y, scale in placed:
        number = glyphs.setdefault(_path(*shapes[name]), len(glyphs))
        marks.append(f'<use href="#g{number}" transform="translate({x:.0f} {-y:.0f})scale({scale:.2f})"/>')
    em = 0.0125 if display else 0.0115
    size = f"width:{width * em:.2f}em;height:{height * em:.2f}em;vertical-align:{-depth * em:.2f}em"
    return (
        f'<svg class="{"display" if display else "inline"}" role="img" aria-label="{escape(tex)}" '
        f'viewBox="0 {depth - height:.0f} {width:.0f} {height:.0f}" style="{size}">{"".join(marks)}</svg>'
    )


def _path(vertices, codes) -> str:
    return "".join(
        _LETTERS[code] + " ".join(f"{x:.1f} {-y:.1f}" for x, y in points.reshape(-1, 2))
        for points, code in Outline(vertices, codes).iter_segments(simplify=False)
        if code in _LETTERS
    )


def _picture(figure: Figure) -> str:
    """An image with few colours, whose description is the figure's titles and labels."""
    drawn, packed = io.BytesIO(), io.BytesIO()
    figure.savefig(drawn, format="png", dpi=_DPI)
    image = Image.open(drawn).convert("RGB").quantize(_COLOURS, Image.Quantize.MAXCOVERAGE, dither=0)
    image.save(packed, "webp", lossless=True)
    words = (
        text for axes in figure.axes for text in (axes.get_title(), axes.get_ylabel(), axes.get_xlabel())
    )
    described = "; ".join(dict.fromkeys(" ".join(text.split()) for text in words if text))
    data = base64.b64encode(packed.getvalue()).decode()
    return f'<img alt="{escape(described)}" src="data:image/webp;base64,{data}">'


if __name__ == "__main__":
    plt.switch_backend("agg")
    for each in LESSONS:
        if each.name.split("_")[0] in sys.argv[1:] or not sys.argv[1:]:
            each.with_suffix(".html").write_text(page(each), "utf-8", newline="\n")
            print(f"{each.stem}.html: {each.with_suffix('.html').stat().st_size / 1000:.0f} kB")
    (FOLDER / "index.html").write_text(index(), "utf-8", newline="\n")
