"""Executes every notebook. With --store, also writes the new outputs into it."""

import re
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import nbformat
from nbclient import NotebookClient

FOLDER = Path(__file__).resolve().parents[1] / "notebooks"


def execute(path):
    notebook = nbformat.read(path, as_version=4)
    resources = {"metadata": {"path": FOLDER}}
    NotebookClient(
        notebook, timeout=900, kernel_name="python3", resources=resources, record_timing=False
    ).execute()
    if "--store" in sys.argv:
        for output in (output for cell in notebook.cells for output in cell.get("outputs", ())):
            if output.get("name") == "stderr":  # a warning starts with a path on this machine
                output.text = re.sub(r"(?m)^\S+\.py:\d+: ", "", output.text)
        nbformat.write(notebook, path)
    print(f"ran {path.name}", flush=True)


if __name__ == "__main__":
    named = [Path(argument) for argument in sys.argv[1:] if argument != "--store"]
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(execute, named or sorted(FOLDER.glob("*.ipynb"))))
