"""`python -m tests.release.keep` records what the release's `compare --json` gives on the pairs."""

import json
import os
import tempfile
from pathlib import Path

from tests.release.pairs import BUDGETS_BPS, PAIRS, digests
from tests.release.released import VERSION, exported

KEPT = Path(__file__).with_name("kept") / VERSION


def compared(release, files, bandwidth):
    return json.loads(release.run("compare", *files, "--json", "--bandwidth", bandwidth))


def keep(corpus, folder):
    release = exported(folder / "release")
    for name, pair in PAIRS.items():
        files = pair.write(corpus, folder)
        reports = {bandwidth: compared(release, files, bandwidth) for bandwidth in BUDGETS_BPS}
        recording = json.dumps({"files": digests(files)} | reports, separators=(",", ":"))
        (KEPT / f"{name}.json").write_text(recording + "\n")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        keep(Path(os.environ["FAREND_CORPUS"]), Path(scratch))
