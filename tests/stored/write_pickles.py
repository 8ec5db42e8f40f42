"""Writes the pickles of one format, with the cvxlap of a commit or else with this checkout's.

    python tests/stored/write_pickles.py 0 14aa1d3

Each file holds two pickles: a specimen, and then its facts as the writing version saw them.
A released format's files must never be written again by a later version.
"""

import os
import pickle
import subprocess
import sys
import tempfile
import warnings
import zipfile
from pathlib import Path

HERE = Path(__file__).resolve().parent
CHECKOUT = HERE.parents[1]


def write(number):
    import specimens

    import cvxlap

    print(f"Writing format {number} with {Path(cvxlap.__file__).parent}")
    assert getattr(getattr(cvxlap, "stored", None), "FORMAT", 0) == int(number)
    warnings.filterwarnings("ignore", ".*infeasible")
    folder = HERE / f"format{number}"
    folder.mkdir(exist_ok=True)
    for name in specimens.names_in(int(number)):
        item = specimens.SPECIMENS[name]()
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(item) + pickle.dumps(specimens.facts(item)))


def write_at(number, commit):
    with tempfile.TemporaryDirectory() as folder:
        archive = Path(folder) / "source.zip"
        subprocess.run(["git", "archive", "-o", archive, commit, "cvxlap"], cwd=CHECKOUT, check=True)
        with zipfile.ZipFile(archive) as source:
            source.extractall(folder)
        subprocess.run(
            [sys.executable, __file__, number], env=os.environ | {"PYTHONPATH": folder}, check=True
        )


if __name__ == "__main__":
    (write_at if sys.argv[2:] else write)(*sys.argv[1:])
