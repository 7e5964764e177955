"""Write the picture of a fit to a file."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from twcm_jax._cli import console
from twcm_jax._io.atomic import atomic_write
from twcm_jax._io.dataset import Dataset


def draw(path: str, model: Any, data: Dataset) -> None:
    from twcm_jax.plot import summary

    with console.progress("drawing the fit"):
        picture = summary(model, data)
        with atomic_write(path) as stream:
            picture.savefig(stream.buffer, format=Path(path).suffix[1:].lower())


def draw_groups(path: str, models: Any, data: Dataset, chosen: Sequence[int]) -> None:
    """A PDF with a page for each of the chosen groups."""
    from matplotlib.backends.backend_pdf import PdfPages

    from twcm_jax.plot import summary

    task = f"drawing {console.counted(len(chosen), 'page')}"
    with console.progress(task), atomic_write(path) as stream, PdfPages(stream.buffer) as pages:
        for i in chosen:
            own = data.group_index == i
            part = replace(data, values=data.values[own], rows=data.rows[own])
            picture = summary(models[i], replace(part, by=(), groups=(), group_index=None))
            title = ", ".join(map(" ".join, zip(data.by, data.groups[i], strict=True)))
            picture.suptitle(console.printable(title), parse_math=False, usetex=False)
            pages.savefig(picture)
