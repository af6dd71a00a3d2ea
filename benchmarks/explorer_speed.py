"""The explorer under a PNS limit, from the page's question to the JSON of the answer."""

import json
import statistics
import time

from seqsim.explorer.session import Session
from seqsim.formats.protocol_file import load_protocol

B_VALUES = range(500, 1700, 100)


def measure() -> list[tuple[str, float, str]]:
    session = Session(load_protocol("brain-dti"))
    session.answer("shot", {})  # opens the page
    quick, exact = (answer_seconds(session, question) for question in ("quick", "shot"))
    return [
        ("Explorer: redraw after b moves under a PNS limit, s", quick, "<= 0.2"),
        ("Explorer: the exact shot once the slider rests, s", exact, "<= 1.5"),
    ]


def answer_seconds(session: Session, question: str) -> float:
    """The median over a sweep of b."""
    seconds = []
    for b in B_VALUES:
        start = time.perf_counter()
        answer = session.answer(question, {"b": str(b)})
        json.dumps(answer)
        seconds.append(time.perf_counter() - start)
        if "shot" not in answer:
            raise RuntimeError(f"No shot at b = {b}: {answer.get('refusal')}")
    return statistics.median(seconds)
