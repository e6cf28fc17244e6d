"""Execute the notebooks and save their outputs. With --small, only check them at small sizes.

Numbers choose some of them.
"""

import os
import sys
import tempfile
from pathlib import Path

import nbclient
import nbformat

if __name__ == "__main__":
    small = "--small" in sys.argv
    os.environ["PFK_SMALL"] = "1" if small else ""
    os.environ["PATH"] = os.path.dirname(sys.executable) + os.pathsep + os.environ["PATH"]
    for path in sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb")):
        chosen = set(sys.argv[1:]) - {"--small"}
        if chosen and path.name[0] not in chosen:
            continue
        print("Running", path.name, flush=True)
        notebook = nbformat.read(path, as_version=4)
        with tempfile.TemporaryDirectory() as folder:
            nbclient.execute(notebook, cwd=folder, timeout=1200, record_timing=False)
        for cell in notebook.cells:
            if cell.cell_type == "code":  # progress bars are of no use afterwards
                cell.outputs = [out for out in cell.outputs if out.get("name") != "stderr"]
        if not small:
            nbformat.write(notebook, path)
