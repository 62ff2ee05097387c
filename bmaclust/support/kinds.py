"""The kinds of warning, by which a program can tell them apart without reading their text."""

from enum import StrEnum


class Kind(StrEnum):
    """What a warning or a finding is about. Saved results hold the values, so never change one."""

    # Reading a file.
    ENCODING = "encoding"
    SHEET = "sheet"
    FORMULAS = "formulas"
    HEADER = "header"
    COMMENT_LINES = "comment lines"
    LINE_LEFT_OUT = "line left out"
    COLUMN_LEFT_OUT = "column left out"
    UNNAMED_COLUMN = "unnamed column"
    UNITS = "units"
    CENSORED_VALUES = "censored values"
    SPREADSHEET_DATES = "spreadsheet dates"
    VALUE_LABELS = "value labels"
    DOUBTFUL_LABEL = "doubtful label"
    NUMBERS_ROUNDED = "numbers rounded"

    # The table.
    FAR_VALUES = "far values"
    EMPTY_ROWS = "empty rows"
    CLASS_WITHOUT_WEIGHT = "class without weight"
    SURVEY_WEIGHTS = "survey weights"
    UNEVEN_WEIGHTS = "uneven weights"
    NO_CATEGORICAL_COLUMN = "no categorical column"
    SIMILAR_LEVELS = "similar levels"
    MANY_LEVELS = "many levels"
    NON_RESPONSE = "non-response"
    TIED_VALUES = "tied values"
    DEPENDENT_COLUMNS = "dependent columns"
    DERIVED_COLUMNS = "derived columns"
    SERIAL_NUMBER = "serial number"
    REPEATED_ROWS = "repeated rows"
    SKEW = "skew"

    # The fits.
    ONE_POPULATION = "one population"
    PERHAPS_ONE_POPULATION = "perhaps one population"
    FLOOR = "floor"
    AT_A_FLOOR = "at a floor"
    NOT_CONVERGED = "not converged"
    NOT_SETTLED = "not settled"
    NOT_IDENTIFIED = "not identified"
    ROUNDING_ADDED = "rounding added"
    LOCAL_DEPENDENCE = "local dependence"
    SPARSE_TABLE = "sparse table"
    NO_RIVALS = "no rivals"
    DEGENERATE_FIT = "degenerate fit"
    FEW_REPLICATES = "few replicates"

    # The prior, the evidence and the draws.
    UNEQUAL_SCALES = "unequal scales"
    PRIOR_FAR_FROM_DATA = "prior far from data"
    UNRELIABLE_EVIDENCE = "unreliable evidence"
    IMPRECISE_EVIDENCE = "imprecise evidence"
    TARGET_MISSED = "target missed"
    METHOD_FAILED = "method failed"
    SCREENED_OUT = "screened out"
    VIEW_NOT_FITTED = "view not fitted"
    PARETO_K = "pareto k"
    DIVERGENCES = "divergences"
    CHAINS_DISAGREE = "chains disagree"
    FEW_EFFECTIVE_DRAWS = "few effective draws"
    REPEATED_DRAWS = "repeated draws"
    UNCHECKED_DRAWS = "unchecked draws"
    MEMBERSHIPS_NOT_KEPT = "memberships not kept"

    # The average.
    FEW_ROWS = "few rows"
    UPPER_BOUNDS = "upper bounds"
    ONE_CLUSTER = "one cluster"
    WEIGHT_LEFT_OUT = "weight left out"
    TOP_OF_RANGE = "top of range"
    OUTVOTED = "outvoted"
    MODELS_DISAGREE = "models disagree"
    ONE_COLUMN = "one column"
    BELOW_ROUNDING = "below rounding"
    ON_ONE_VALUE = "on one value"
    CONSENSUS_SIZE = "consensus size"

    # Outside variables.
    ROWS_LEFT_OUT = "rows left out"
    CLUSTERED_VARIABLE = "clustered variable"
    COLLINEAR_COVARIATES = "collinear covariates"
    SEPARATION = "separation"
    DIRECT_EFFECT = "direct effect"
    NUMBERS_AS_TEXT = "numbers as text"
    ERROR_NOT_COUNTED = "error not counted"

    # Saving, and the call itself.
    FILE_NAME = "file name"
    NOT_SAVED = "not saved"
    SAVED_AS_TEXT = "saved as text"
    UNUSED_ARGUMENT = "unused argument"
    NUMBA_VERSION = "numba version"
    OTHER = "other"

    def __repr__(self) -> str:
        return repr(self.value)

    @classmethod
    def _missing_(cls, value: object) -> "Kind":
        """A file that a later version saved may hold a kind that this one lacks."""
        return cls.OTHER
