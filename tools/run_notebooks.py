"""Execute the notebooks and save their outputs. Numbers choose some of them.

With --small, nothing is saved. Each notebook is run at small sizes, once its saved outputs are seen
to be those of its code.
"""

import hashlib
import json
import os
import sys
import tempfile
from pathlib import Path

import nbclient
import nbformat

DIGEST = "pfk_code_digest"  # in a notebook's metadata


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def digest(notebook):
    """Of the code alone, so that a change to the prose needs no new run."""
    sources = [cell.source for cell in code_cells(notebook)]
    return hashlib.sha256(json.dumps(sources).encode()).hexdigest()


def run(path, small):
    notebook = nbformat.read(path, as_version=4)
    if small and notebook.metadata.get(DIGEST) != digest(notebook):
        sys.exit(
            f"The outputs of {path.name} are not those of its code. "
            f"Run: make notebooks NOTEBOOK_FLAGS={path.name[0]}"
        )
    print("Running", path.name, flush=True)
    with tempfile.TemporaryDirectory() as folder:
        nbclient.execute(notebook, cwd=folder, timeout=1800, record_timing=False)
    if not small:
        for cell in code_cells(notebook):  # progress bars are of no use afterwards
            cell.outputs = [out for out in cell.outputs if out.get("name") != "stderr"]
        notebook.metadata[DIGEST] = digest(notebook)
        nbformat.write(notebook, path)


if __name__ == "__main__":
    small = "--small" in sys.argv
    chosen = set(sys.argv[1:]) - {"--small"}
    os.environ["PFK_SMALL"] = "1" if small else ""
    os.environ["PATH"] = os.path.dirname(sys.executable) + os.pathsep + os.environ["PATH"]
    for path in sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb")):
        if not chosen or path.name[0] in chosen:
            run(path, small)
