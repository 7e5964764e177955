import ast
import subprocess
import sys
from pathlib import Path

import twcm_jax as tw

LAYERS = {
    "_numerics": 0,
    "_core": 1,
    "_copulas": 2,
    "_marginals": 2,
    "_models": 3,
    "_fitting": 4,
    "_selection": 5,
    "_inference": 5,
    "_io": 6,
}
ROOT = Path(tw.__file__).parent


def test_imports_point_down_the_layers():
    files = [(layer, file) for layer in LAYERS for file in (ROOT / layer).rglob("*.py")]
    assert len(files) > 50
    for layer, file in files:
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("twcm_jax"):
                other = [*node.module.split("."), ""][1]
                assert other == layer or LAYERS.get(other, 9) < LAYERS[layer], (file, node.module)


def test_no_two_unrelated_files_share_a_name():
    names = [file.stem for file in ROOT.rglob("*.py") if not file.stem.startswith("_")]
    assert sorted({name for name in names if names.count(name) > 1}) == ["fit"]  # and its command


def test_every_export_loads_without_extras_and_changes_no_jax_setting():
    program = """
import sys
extras = "matplotlib pandas openpyxl gemmi MDAnalysis arviz flax tensorflow_probability"
for extra in extras.split():
    sys.modules[extra] = None
import jax
before = dict(jax.config.values)
import twcm_jax, twcm_jax.numpyro
for name in twcm_jax.__all__:
    getattr(twcm_jax, name)
assert {name: jax.config.values[name] for name in before} == before
try:
    import twcm_jax.plot
except ImportError as error:
    print(error)
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "plot extra" in done.stdout
