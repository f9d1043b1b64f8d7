"""The results so far. Each is written as it arrives, so a report that is cut short keeps them."""

import json
from pathlib import Path

from benchmarks.gpu import report
from benchmarks.gpu.results import Outcome, Results
from benchmarks.timing import Record
from fastjl.files import replaced_atomically

REPORT, RECORDS, LOG = "report.md", "results.jsonl", "log.txt"
_MOST_LOG_BYTES = 2**23


class Journal:
    def __init__(self, folder: Path, results: Results) -> None:
        self.folder, self.results, self._is_written = folder, results, False
        for name in (RECORDS, LOG):
            (folder / name).write_bytes(b"")
        self.write_report()

    def add_record(self, stage: str, case: str, record: Record) -> None:
        self.results.stages[stage][case].records.append(record)
        self._append({"stage": stage, "case": case, "record": record})

    def end_case(self, stage: str, case: str, state: str, detail: str, seconds: float) -> None:
        records = self.results.stages[stage][case].records
        self.results.stages[stage][case] = Outcome(state, detail, records)
        ending = {"state": state, "detail": detail, "seconds": round(seconds, 2)}
        self._append({"stage": stage, "case": case, **ending})
        first_line = detail.partition("\n")[0][:100]
        print(f"{state:8}{seconds:6.1f} s  {stage}: {case}  {first_line}".rstrip(), flush=True)

    def _append(self, event: Record) -> None:
        with (self.folder / RECORDS).open("a") as file:
            print(json.dumps(event), file=file)
        self._is_written = False

    def log(self, text: bytes) -> None:
        with (self.folder / LOG).open("ab") as file:
            file.write(text[: max(0, _MOST_LOG_BYTES - file.tell())])

    def write_report(self, even_if_unchanged: bool = False) -> None:
        if even_if_unchanged or not self._is_written:
            with replaced_atomically(self.folder / REPORT) as file:
                file.write(report.markdown(self.results).encode())
            self._is_written = True


def read_records(folder: Path, stage: str) -> list[Record]:
    events = map(json.loads, (folder / RECORDS).read_text().splitlines())
    return [event["record"] for event in events if event["stage"] == stage and "record" in event]
