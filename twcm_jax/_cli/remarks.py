"""What a user should know about how a model was chosen, in sentences."""

from twcm_jax._cli.console import counted
from twcm_jax._core.coordinates import Coordinate
from twcm_jax._io.dataset import Dataset
from twcm_jax._io.tables.table import listing
from twcm_jax._selection.policy import MOST_COMPONENTS, ROWS_PER_COMPONENT, Choice, Limit, Remark


def remarks(choice: Choice, data: Dataset) -> list[str]:
    notes = [_sentence(remark, max(choice.counts, default=1)) for remark in choice.remarks]
    if found := choice.selection:
        notes += [f"In choosing, {note}." for note in found.notes[:5]]
        for name, column in zip(data.columns, found.marginals, strict=True):
            for reason in dict.fromkeys(c.reason for c in column if c.reason):
                families = ", ".join(c.marginals[0] for c in column if c.reason == reason)
                notes.append(f"For {name}, {families} {reason}.")
    form = choice.step.form
    columns = zip(data.columns, data.circular, form.coordinates, strict=True)
    joined = [name for name, angle, kind in columns if not angle and kind == Coordinate.ANGLE]
    if joined and not form.is_independent:
        notes.append(
            f"The copula joins the two ends of {' and '.join(joined)}, so the lowest and highest "
            f"values look alike to the other variables; {_remedy(form.size)} keeps them apart."
        )
    return notes


def _remedy(size: int) -> str:
    return "--fold linear" if size <= 3 else "--copula gaussian"


def _sentence(remark: Remark, most: int) -> str:
    details = remark.details
    match remark.limit:
        case Limit.TRIAL_ONLY:
            return f"This is only a trial fit, because {details[0]}."
        case Limit.NO_SAY:
            return (
                f"Groups for which a trial fit failed had no say in the choice: {listing(details)}."
            )
        case Limit.NO_MIXTURE:
            return f"No mixture could be fitted ({'; '.join(details)})."
        case Limit.FEW_COPULAS:
            kinds = " and as ".join(details)
            return f"Mixtures were tried as {kinds}; --components 1-{most} tries more."
        case Limit.MANY_ROWS:
            return (
                "Mixtures are slow on so much data and were not tried; add --components "
                f"1-{MOST_COMPONENTS} to try them."
            )
        case Limit.FEW_ROWS:
            return (
                f"More than {counted(most, 'component')} would leave under {ROWS_PER_COMPONENT} "
                "rows for each; set --components to try more."
            )
        case Limit.LARGEST_WON:
            return (
                "The largest count of components won, so more may fit better: try --components "
                f"{most}-{most + 4}."
            )
