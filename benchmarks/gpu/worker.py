"""Runs some cases of one stage, and appends what happens to a file, a line of JSON at a time."""

import faulthandler
import gc
import importlib.util
import json
import os
import sys
import traceback
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks.gpu.cases import Case, Run, Unavailable
from benchmarks.gpu.stages import STAGES
from benchmarks.timing import FULL, QUICK, SMOKE


def _outcome(case: Case, run: Run) -> tuple[str, str]:
    try:
        case(run)
    except Unavailable as error:
        return "skipped", str(error)
    except Exception as error:
        package = isinstance(error, ModuleNotFoundError) and str(error.name).partition(".")[0]
        if package and not importlib.util.find_spec(package):
            return "skipped", f"needs {package}"
        traceback.print_exc()
        return "failed", f"{type(error).__name__}: {error}"
    return "passed", ""


def _clean_up() -> None:
    """Gives memory back. It raises if an illegal access has spoilt this process's GPU."""
    gc.collect()
    if cupy := sys.modules.get("cupy"):
        cupy.cuda.Device().synchronize()
        cupy.fft.config.get_plan_cache().clear()
        cupy.get_default_memory_pool().free_all_blocks()
    if torch := sys.modules.get("torch"):
        torch.cuda.empty_cache()


def main(order: dict[str, Any]) -> None:
    faulthandler.enable()
    stage, is_virtual, is_warm_up = STAGES[order["stage"]], order["is_virtual"], order["is_warm_up"]
    effort = SMOKE if is_virtual else QUICK if is_warm_up else FULL
    with open(order["events"], "a", buffering=1) as events:

        def send(name: str, **event: object) -> None:
            print(json.dumps({"case": name, **event}), file=events)

        def record(name: str, found: object) -> None:
            send(name, record=found)

        for name, text in order["cases"]:
            settings = effort, is_virtual, is_warm_up, order["processes"], Path(order["folder"])
            print(f"-- {order['stage']}: {name}")
            state, detail = _outcome(stage.cases(text)[name], Run(*settings, partial(record, name)))
            try:
                _clean_up()
            except Exception as error:
                detail = detail if state == "failed" else f"{type(error).__name__}: {error}"
                send(name, state="failed", detail=detail, is_spoilt=True)
                os._exit(1)  # a new process takes the other cases
            send(name, state=state, detail=detail)
            gc.freeze()  # or each collection would walk through all of torch


if __name__ == "__main__":
    main(json.loads(sys.argv[1]))
