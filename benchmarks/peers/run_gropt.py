"""Time GrOpt's search for the shortest TE. Run this in the peers' own environment.

Its one argument is a JSON list of cases, in SI units. It prints the TE and the time of each.
"""

import json
import sys
import time

import gropt
from gropt.diffusion import DiffParams, te_search


def solved(case: dict) -> dict[str, float]:
    safe = case.pop("safe")
    if safe:
        model = gropt.make_safe_params(**safe)
        case |= {"pns_lim": 1.0, "safe_params": (model, None)}
    start = time.perf_counter()
    te = te_search(DiffParams(**case))["TE"]
    return {"te": te, "seconds": time.perf_counter() - start}


print(json.dumps([solved(case) for case in json.loads(sys.argv[1])]))
