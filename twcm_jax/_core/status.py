"""How a computation ended."""

from enum import IntEnum


class Status(IntEnum):
    """Why a fit stopped. Larger is worse, so the status of a whole is the largest of its parts.

    Attributes:
        CONVERGED: the estimate is a maximum.
        MAX_STEPS: the search reached its limit of steps.
        STALLED: no step improved the likelihood, though its gradient is not zero.
        NOT_FINITE: the likelihood or its gradient is not finite.
        BOUNDARY: a marginal ran to the boundary of its parameters, as heavy ties can make it.
        COPULA_BOUNDARY: the copula ran to perfect dependence, as for identical columns.
        COLLAPSED: a mixture's component shrank onto a few rows or onto tied values.
        CONSTANT_COLUMN: a column holds only one value.
        TOO_FEW_ROWS: there are no more rows than parameters.
        EMPTY_COLUMN: a column has no observed value.
        OUTSIDE_SUPPORT: a value lies outside its marginal's range.
        BAD_VALUES: the data hold NaN or infinite values.
        BAD_WEIGHTS: a weight is negative, NaN or infinite.
    """

    CONVERGED = 0
    MAX_STEPS = 10
    STALLED = 20
    NOT_FINITE = 30
    BOUNDARY = 40
    COPULA_BOUNDARY = 50
    COLLAPSED = 60
    CONSTANT_COLUMN = 100
    TOO_FEW_ROWS = 110
    EMPTY_COLUMN = 115
    OUTSIDE_SUPPORT = 120
    BAD_VALUES = 130
    BAD_WEIGHTS = 140


REASONS = {
    Status.CONVERGED: "converged",
    Status.MAX_STEPS: "the step limit was reached",
    Status.STALLED: "no step improved the likelihood, though its gradient is not zero",
    Status.NOT_FINITE: "the likelihood or its gradient is not finite",
    Status.BOUNDARY: "a marginal ran to the boundary of its parameters (heavily tied values?)",
    Status.COPULA_BOUNDARY: (
        "the copula ran to the boundary of perfect dependence (identical columns, or heavy ties?)"
    ),
    Status.COLLAPSED: "a component collapsed onto a few rows or onto tied values",
    Status.CONSTANT_COLUMN: "a column is constant",
    Status.TOO_FEW_ROWS: "there are too few rows",
    Status.EMPTY_COLUMN: "a column has no observed value",
    Status.OUTSIDE_SUPPORT: "a value lies outside its marginal's support",
    Status.BAD_VALUES: "the data hold NaN or infinite values",
    Status.BAD_WEIGHTS: "a weight is negative, NaN or infinite",
}
