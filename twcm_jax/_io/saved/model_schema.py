"""Models as JSON objects. Each class says what it saves, and loads itself; see `_core.saving`."""

from typing import Any

import jax
import numpy as np

from twcm_jax._copulas.copula import Copula
from twcm_jax._core.saving import KINDS, Node, to_lists
from twcm_jax._marginals.marginal import FAMILIES, Marginal

# Importing a model registers its type.
from twcm_jax._models import mixture, mnnts, stereographic, twcm  # noqa: F401
from twcm_jax._models.series import ar2, hmm  # noqa: F401


def _type_of(model: object) -> str:
    kind = type(model)
    if name := next((name for name, known in KINDS.items() if known is kind), None):
        return name
    if isinstance(model, Copula):
        return "Copula"
    if not isinstance(model, Marginal):
        hint = "; save its .model" if hasattr(model, "model") else ""
        raise ValueError(f"a {kind.__name__} is not a model that can be saved{hint}")
    if FAMILIES.get(model.name) is not kind:
        raise ValueError(
            f"the family {kind.__name__} cannot be saved, because it has no registered name; "
            'define it as class ...(..., name="...")'
        )
    return model.name


def encode(model: Any) -> dict[str, Any]:
    """A model as plain JSON values."""
    name, dtypes = _type_of(model), []

    def plain(value: Any) -> Any:
        if isinstance(value, tuple):
            return list(map(plain, value))
        if isinstance(value, jax.Array | np.ndarray | np.floating | float):
            dtypes.append(np.asarray(value).dtype)
            return to_lists(value)
        return value if value is None or isinstance(value, str | int) else encode(value)

    fields = {key: plain(value) for key, value in model._saved().items()}
    dtype = {"dtype": np.result_type(np.float32, *dtypes).name} if dtypes else {}
    return {"type": name, **dtype, **fields}


def decode(node: Node, expected: Any = object) -> Any:
    """The model in `node`, holding NumPy arrays. Constructors would round, so none is used."""
    name = node.get("type", str)
    kind = KINDS.get(name, FAMILIES.get(name))
    if kind is None:
        node.fail("type", f"is the unknown {name!r:.40}; if it is your own family, import it first")
    if not issubclass(kind, expected):
        node.fail("type", f"must not be {name}")
    return kind._load(node)
