"""The two-letter names that KNMI and other weather services take from the SYNOP code."""

from twcm_jax._io.tables.table import Table

_SPEEDS = {"FF", "FH", "FHVEC"}


def mark_synop(table: Table) -> None:
    """Take DD for the wind's direction where FF gives its speed, and no month makes it a day."""
    columns = {column.name.upper(): column for column in table.columns}
    direction = columns.get("DDVEC") or (None if "MM" in columns else columns.get("DD"))
    if direction is None or _SPEEDS.isdisjoint(columns):
        return
    direction.meaning = direction.description.replace(direction.name, "wind direction")
    for name in _SPEEDS & columns.keys():
        columns[name].meaning = "wind speed"
