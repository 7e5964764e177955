"""Execute the notebooks, and write them with their outputs to the folder given."""

import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from tempfile import TemporaryDirectory

import nbformat
from nbclient import NotebookClient


def run(path: Path, folder: Path) -> str:
    notebook = nbformat.read(path, as_version=4)
    with TemporaryDirectory() as scratch:
        NotebookClient(notebook, timeout=1800, record_timing=False).execute(cwd=scratch)
    # Other libraries' warnings hold the paths of whoever ran the notebook.
    for cell in notebook.cells:
        if "outputs" in cell:
            cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
    nbformat.write(notebook, folder / path.name)
    return path.name


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    folder.mkdir(parents=True, exist_ok=True)
    paths = sorted(Path(__file__).parent.glob("*.ipynb"))
    with ProcessPoolExecutor(2) as pool:
        for name in pool.map(run, paths, [folder] * len(paths)):
            print("ran", name)
