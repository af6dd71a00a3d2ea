# /// script
# [tool.marimo.display]
# theme = "light"
# ///
"""The notebook. marimo runs a cell again whenever something that it takes has changed."""

import marimo

__generated_with = "0.26.1"
app = marimo.App(width="full", app_title="seqsim explorer", css_file="page.css")

with app.setup:
    from collections.abc import Callable

    import marimo as mo

    from seqsim.core.errors import SeqsimError
    from seqsim.explorer import panels
    from seqsim.explorer.controls import Controls
    from seqsim.explorer.server import served_protocol
    from seqsim.explorer.settings import Settings
    from seqsim.explorer.slots import Slot
    from seqsim.explorer.view import PageState, solve
    from seqsim.formats.protocol_file import LoadedProtocol


@app.cell
def opening() -> tuple[Controls, Callable[[], object], dict[str, Slot], LoadedProtocol]:
    source = served_protocol()
    last_move, _moved = mo.state(object())
    controls = Controls(Settings.of(source), _moved)
    slots = {
        "limit": Slot("limit", panels.limit),
        "timing": Slot("timing", panels.timing),
        "curve": Slot("curve", panels.te_curve, "The shortest TE against b"),
        "image": Slot("image", panels.image, "Simulated image"),
        "downloads": Slot("downloads", panels.downloads, "Download"),
    }
    controls.sidebar(source.name)
    return controls, last_move, slots, source


@app.cell
def solving(
    controls: Controls, last_move: Callable[[], object], source: LoadedProtocol
) -> tuple[PageState | SeqsimError]:
    last_move()
    view = solve(source, controls.settings())
    panels.headline(view) if isinstance(view, PageState) else panels.refusal(view, "This cannot be played.")
    return (view,)


@app.cell
def limit(drawn: PageState | SeqsimError, slots: dict[str, Slot]) -> None:
    slots["limit"].show_later(drawn, rest_s=0.05)


@app.cell
def timing(slots: dict[str, Slot], view: PageState | SeqsimError) -> tuple[PageState | SeqsimError]:
    slots["timing"].show(view)
    drawn = view  # The slow cells take this name, and so start after the drawing.
    return (drawn,)


@app.cell
def curve(drawn: PageState | SeqsimError, slots: dict[str, Slot]) -> None:
    slots["curve"].show_later(drawn, rest_s=0.3)


@app.cell
def image(drawn: PageState | SeqsimError, slots: dict[str, Slot]) -> None:
    slots["image"].show_later(drawn, rest_s=0.5)


@app.cell
def downloads(drawn: PageState | SeqsimError, slots: dict[str, Slot]) -> None:
    slots["downloads"].show_later(drawn, rest_s=0.4)


if __name__ == "__main__":
    app.run()
