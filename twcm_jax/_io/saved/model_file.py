"""Saving a model as JSON, and loading it."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from twcm_jax._core.arrays import is_concrete
from twcm_jax._core.saving import Node
from twcm_jax._io.atomic import atomic_write
from twcm_jax._io.saved import model_schema
from twcm_jax._io.saved.limits import check_limits, read_within_limits

FORMAT = "twcm_jax model"
VERSION = 2


def save(
    model: Any, path: str | os.PathLike[str], *, metadata: Mapping[str, Any] | None = None
) -> None:
    """Write any model, or a batch of them, as JSON. The file is either complete or untouched.

    Args:
        metadata: plain JSON values to keep beside the model, under the file's key "metadata".
    """
    if not is_concrete(model):
        raise ValueError("a model cannot be saved inside jit, or while other processes hold it")
    fields = model_schema.encode(model)
    if fault := _fault(fields, model.batch_shape):
        # Training can leave weights that are scaled only on use, and a file holds them scaled.
        tidy = jax.jit(lambda model: model._for_use(model.dtype))(model)
        fields = model_schema.encode(tidy)
        if _fault(fields, model.batch_shape) or _count_nan(tidy) > _count_nan(model):
            raise ValueError(f"this model is not valid (did its fit fail?): {fault}")
    document = {
        "format": FORMAT,
        "version": VERSION,
        "summary": repr(model),
        "batch_shape": list(model.batch_shape),
        "model": fields,
        "metadata": dict(metadata or {}),
    }
    try:
        text = _lay_out(json.loads(json.dumps(document, allow_nan=False)))
    except (TypeError, ValueError) as error:
        raise ValueError(f"metadata must hold plain JSON values: {error}") from None
    try:
        check_limits(text.encode())
    except ValueError as error:
        raise ValueError(f"the file could not be loaded again, as it {error}") from None
    with atomic_write(path) as stream:
        stream.write(text + "\n")


def _fault(fields: dict[str, Any], batch_shape: tuple[int, ...]) -> str | None:
    """Why these fields could not be loaded, or None if they could."""
    try:
        _decode(
            {"version": VERSION, "batch_shape": list(batch_shape), "model": fields, "metadata": {}}
        )
    except ValueError as error:
        return str(error)
    return None


def _count_nan(model: Any) -> int:
    return sum(int(np.isnan(leaf).sum()) for leaf in jax.tree.leaves(model))


def load(path: str | os.PathLike[str]) -> Any:
    """The model that `save` wrote. Loading runs no code from the file.

    It has the dtype that it was saved in, or float32 if JAX's float64 is off.

    Raises:
        ValueError: for a damaged file, and for one past the limits: 512 MiB, 30 million values
            and 100 levels of nesting. A compressed file may expand to 4 MiB, or to 20 times its
            size if that is more; decompress a larger one first.
    """
    return load_with_metadata(path)[0]


def load_with_metadata(path: str | os.PathLike[str]) -> tuple[Any, dict[str, Any]]:
    try:
        data = read_within_limits(Path(path))
    except ValueError as error:
        raise ValueError(f"{path} {error}") from None
    try:
        document = json.loads(data)
    except ValueError as error:
        raise ValueError(f"{path} is not a saved model, or is damaged: {error}") from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise ValueError(f'{path} is not a saved model: it lacks "format": "{FORMAT}"')
    version = document.get("version")
    if type(version) is int and version > VERSION:
        raise ValueError(
            f"{path} has format version {version}, newer than the {VERSION} that this twcm_jax "
            "reads; upgrade twcm_jax"
        )
    try:
        if type(version) is not int or version < 1:
            raise ValueError(f"its version is {version!r:.40}")
        model, metadata = _decode(document)
    except (ValueError, OverflowError, RecursionError) as error:
        raise ValueError(f"{path} is damaged or cannot be loaded: {error}") from None
    return jax.tree.map(jnp.asarray, model), metadata


def _decode(document: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    top = Node(document, "file", (), False, model_schema.decode, document["version"])
    batch = top.integers("batch_shape")
    node = Node(top.get("model"), "model", batch, bool(batch), top.decode, top.version)
    return top.decode(node, object), top.get("metadata", dict)


def _lay_out(value: Any, indent: str = "") -> str:
    """JSON with a line for each field, and each array on one line."""
    inner = indent + "  "
    if isinstance(value, dict) and value:
        lines = [f"{inner}{json.dumps(k)}: {_lay_out(v, inner)}" for k, v in value.items()]
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
    if isinstance(value, list) and any(isinstance(item, dict) for item in value):
        return "[\n" + ",\n".join(inner + _lay_out(item, inner) for item in value) + f"\n{indent}]"
    return json.dumps(value)
