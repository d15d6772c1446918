"""What a user said about the data: which column has which role, and how to read their values."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from emdx.core.arguments import as_list, one_of
from emdx.core.arrays import Array
from emdx.core.phrases import quoted
from emdx.data.field.pooling import columns_in
from emdx.data.numbers import read_counts
from emdx.data.remedies import as_continuous
from emdx.data.table import Table
from emdx.errors import DataError
from emdx.survey import Survey

FAMILIES = ("normal", "lognormal")


@dataclass(frozen=True, kw_only=True)
class Reading:
    """The arguments about the data that every fit shares.

    `controls` is the column that gives the true state of any control samples.

    `scores` are columns that the caller reads itself, in place of tests. `effects` are the columns of the groups that
    have a random effect in some formula. `repeats` says whether the fit allows a subject several results of one test.
    `dense` names, for a message, whatever keeps many tests from being stored sparsely. `spelt_out` says that
    `in_long_form` has been applied.
    """

    tests: Sequence[Any] = ()
    scores: Sequence[Any] = ()
    truth: Any = None
    controls: Any = None
    count: Any = None
    pool_size: Any = None
    groups: Sequence[Any] = ()
    cluster: Any = None
    survey: Survey | None = None
    operator: Any = None
    effects: Sequence[Any] = ()
    formulas: Mapping[str, Any] = field(default_factory=dict)
    levels: Mapping[Any, Any] | None = None
    positive: Mapping[Any, str] | None = None
    continuous: Any = None
    censored: Mapping[Any, Any] | None = None
    dilution: Mapping[Any, Any] | None = None
    missing: Any = None
    incomplete: str = "refuse"
    sheet: str | int | None = None
    repeats: bool = False
    dense: Sequence[str] = ("any fit but fit_latent",)
    spelt_out: bool = False

    @property
    def coded(self) -> list[Any]:
        """The columns that `levels` and `positive` may name."""
        return [*self.tests, *self.scores, *as_list(self.truth), *as_list(self.controls)]

    @property
    def of_design(self) -> list[Any]:
        """The columns that say how the subjects were drawn."""
        survey = self.survey or Survey()
        of_survey = [*as_list(survey.weights), *as_list(survey.cluster), *as_list(survey.strata)]
        return [*as_list(self.cluster), *of_survey, *columns_in(self.pool_size)]

    def counts(self, table: Table) -> Array | None:
        """Each row's number of subjects, or None if there is no count column."""
        return None if self.count is None else read_counts(table, self.count)

    def levels_of(self, table: Table, name: Any) -> Any:
        return _for_column(self.levels, table, name)

    def positive_of(self, table: Table, name: Any) -> Any:
        return _for_column(self.positive, table, name)

    @property
    def families(self) -> Mapping[Any, str]:
        """The distribution family of each continuous test, by name. It is "normal" if `continuous` only names them."""
        given = self.continuous
        return given if isinstance(given, Mapping) else dict.fromkeys(as_list(given), FAMILIES[0])

    def family_of(self, table: Table, name: Any) -> str | None:
        return _for_column(self.families, table, name)

    def censored_of(self, table: Table, name: Any) -> Any:
        return _for_column(self.censored, table, name)

    def dilution_of(self, table: Table, name: Any) -> Any:
        return _for_column(self.dilution, table, name)

    def __post_init__(self) -> None:
        one_of("incomplete", self.incomplete, ("refuse", "drop"))
        for role in ("truth", "count", "cluster", "operator", "pool_size"):
            if isinstance(name := getattr(self, role), list | tuple):
                raise DataError(f"{role}= takes one column name, not {name!r}.")
        given = {"continuous": self.continuous or None, "operator": self.operator}
        if self.pool_size is not None and (others := [name for name in given if given[name] is not None]):
            raise DataError(
                f"pool_size= cannot go with {others[0]}=. Leave one of them out"
                + (", and cut the test in two with positive=." if others[0] == "continuous" else ".")
            )
        if not isinstance(self.survey, Survey | None):
            raise DataError(f"survey must be the like of emdx.Survey(weights='w', cluster='village'): {self.survey!r}")
        if self.survey and self.cluster is not None:
            raise DataError("With survey=, name the clusters in Survey(cluster=) (--survey-cluster), not in cluster=.")
        if not isinstance(self.levels, Mapping | None):
            raise DataError(
                f"levels must map a column to its values, as in {{'scan': ['normal', 'abnormal']}}: {self.levels!r}"
            )
        if not isinstance(self.positive, Mapping | None):
            raise DataError(f"positive must map a column to its rule, as in {{'eggs': '>0'}}, not {self.positive!r}.")
        if not isinstance(self.censored, Mapping | None):
            raise DataError(
                f"censored must map a column to its words, as in {{'ct': {{'Undetermined': '>40'}}}}: {self.censored!r}"
            )
        if not isinstance(self.dilution, Mapping | None):
            raise DataError(f"dilution must map a test to its factor, as in {{'titre': 2}}, not {self.dilution!r}.")
        names = [] if isinstance(self.continuous, Mapping) else as_list(self.continuous)
        if any(isinstance(name, bool) or not isinstance(name, Hashable) for name in names):
            raise DataError(
                f"continuous must name tests, as in ['od'] or {{'titre': 'lognormal'}}: {self.continuous!r}"
            )
        for name, family in self.families.items():
            one_of(f"continuous for {name!r}", family, FAMILIES)

    def in_long_form(self, table: Table, role: str) -> "Reading":
        """This reading for a table in long form, with what was said of the result column repeated for each test.

        What was said of a single test takes precedence. If no column has the `role`, "tests" or "scores", it goes to
        every test that is not the truth, the count, a group or part of the sampling design.
        """
        assert table.long is not None
        layout, result = table.long.layout, table.position(table.long.layout.result)
        others = {
            table.position(name) for name in (*as_list(self.truth), *as_list(self.count), *self.groups, *self.of_design)
        }
        names = getattr(self, role) or [name for place, name in enumerate(layout.tests) if place not in others]

        def for_each(given: Mapping[Any, Any] | None, names: list[Any]) -> dict[Any, Any]:
            shared = [value for column, value in (given or {}).items() if table.position(column) == result]
            by_column = {
                table.names[table.position(c)]: value
                for c, value in (given or {}).items()
                if table.position(c) != result
            }
            return {table.names[table.position(name)]: value for value in shared for name in names} | by_column

        # A truth that is one of the tests is in the same column.
        coded = [*names, *filter(table.is_long, as_list(self.truth))]
        changed: dict[str, Any] = {
            key: for_each(getattr(self, key), names) for key in ("positive", "censored", "dilution")
        }
        changed |= {"levels": for_each(self.levels, coded), "continuous": for_each(self.families, names)}
        changed[role] = names
        return replace(self, **changed, spelt_out=True)

    def check_columns(self, table: Table) -> None:
        """Refuse a column that is absent, has two roles, or is named in an argument that does not apply to it."""
        taken: set[int] = set()
        for name in (*self.coded, *as_list(self.count), *self.groups):
            if table.position(name) in taken:
                raise DataError(
                    f"Column {name!r} is named twice. A column can be a test, the truth, the count or a group."
                )
            taken.add(table.position(name))
        if self.survey and self.survey.weights is not None and table.position(self.survey.weights) in taken:
            raise DataError(f"Column {self.survey.weights!r} holds the weights, and cannot have another role too.")
        for name in columns_in(self.pool_size):
            if table.position(name) in taken - set(map(table.position, self.groups)):
                raise DataError(f"Column {name!r} holds the pools' sizes, and cannot be a test or the count too.")
        for name in self.missing if isinstance(self.missing, Mapping) else ():
            table.position(name)
        coded = {table.position(name) for name in self.coded}
        for argument in ("levels", "positive"):
            if others := [name for name in getattr(self, argument) or () if table.position(name) not in coded]:
                raise DataError(
                    f"{argument} names {others[0]!r}, which is neither a test nor the truth. "
                    f"Use {quoted(self.coded, 'or')}."
                )
        tests = {table.position(name) for name in self.tests}
        if others := [name for name in self.families if table.position(name) not in tests]:
            raise DataError(f"continuous names {others[0]!r}, which is not one of the tests. Add it to them.")
        if others := [name for name in self.dilution or () if self.family_of(table, name) != "lognormal"]:
            families = {**self.families, **dict.fromkeys(others, "lognormal")}
            raise DataError(
                f"dilution names {others[0]!r}, which must be a log-normal test. Pass {as_continuous(families)}."
            )
        numeric = {table.position(name) for name in (*self.families, *self.scores)}
        if others := [name for name in self.censored or () if table.position(name) not in numeric]:
            raise DataError(
                f"censored names {others[0]!r}, which is neither a score nor in continuous=. For a test that "
                "positive= cuts in two, place its words with levels=."
            )


def _for_column(given: Mapping[Any, Any] | None, table: Table, name: Any) -> Any:
    """The entry of `given` for this column, however its name is spelt there, or None."""
    if not given or name in given:
        return given[name] if given else None
    return {table.position(column): value for column, value in given.items()}.get(table.position(name))
