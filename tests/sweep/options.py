"""Every option of every fitting function, and how several make one call."""

import inspect
from dataclasses import dataclass, field
from typing import Any

import emdx

from . import studies

SHAPES = ("three states", "long", "repeats", "raters")
"""Pseudo-arguments that choose the study, and the form that it comes in."""

NOT_SWEPT = {"data", "sheet"}
"""These say only where the table is. The tests of input hold every source to the same result."""


@dataclass(frozen=True)
class Option:
    """Its `arguments` make sense only beside those that it `needs`, which they may override.

    One that is not `of_the_model` changes only the data or the computation, so that `pool` need not refuse it.
    """

    name: str
    arguments: dict[str, Any]
    needs: dict[str, Any] = field(default_factory=dict)
    of_the_model: bool = True

    @property
    def whole(self):
        return merged(self.needs, self.arguments, override=True)


def merged(first, second, override=False):
    """The arguments of both, or None if they contradict each other. Tests and dicts by test add up."""
    both = dict(first)
    for name, value in second.items():
        if name == "tests" and name in both:
            both[name] = list(dict.fromkeys([*both[name], *value]))
        elif name not in both or both[name] == value:
            both[name] = value
        elif isinstance(value, dict) and isinstance(both[name], dict) and name != "dependence":
            both[name] = merged(both[name], value, override)
        else:
            both[name] = value if override else None
        if both[name] is None and value is not None:
            return None
    return both


@dataclass(frozen=True)
class Family:
    """A fitting function, the least that it takes, and its options. At `most_refused` of their pairs may be refused."""

    name: str
    fitter: Any
    base: dict[str, Any]
    options: list[Option]
    most_refused: float

    def call(self, *arguments):
        """The base with these arguments, which may override it; or None if they contradict each other."""
        together = {}
        for own in arguments:
            if (together := merged(together, own)) is None:
                return None
        return merged(self.base, together, override=True)

    def data(self, call, seed):
        states = 3 if call.get("three states") else 2
        if "raters" in call:
            return studies.ratings(seed, states, call["raters"])
        if call.get("long") or call.get("repeats"):
            return studies.in_long_form(studies.wide(seed, states), self.columns(call), call.get("repeats"))
        return studies.wide(seed, states)

    def columns(self, call):
        return call.get("tests") or [call["test"]]

    def fit(self, call, seed):
        arguments = {name: value for name, value in call.items() if name not in SHAPES}
        if self.fitter is emdx.fit_roc:
            arguments["score"] = arguments.pop("tests")
        return self.fitter(self.data(call, seed), **arguments)


def option(name, needs=None, of_the_model=True, **arguments):
    return Option(name, {key.replace("_", " "): value for key, value in arguments.items()}, needs or {}, of_the_model)


def reading(column):
    """The options that say how to read a test. `column(name)` gives the arguments that add that test."""
    words, eggs = {"word": ["clear", ["weak", "strong"]]}, {"eggs": ">0"}
    return [
        option("levels", column("word") | {"levels": words}, levels={"word": [["clear", "weak"], "strong"]}),
        option("positive", column("eggs") | {"positive": eggs}, positive={"eggs": ">1"}),
    ]


def added(name):
    return {"tests": [name]}


FEW_STARTS = {"control": emdx.Control(starts=3)}
COUNT = option("count", count="n", of_the_model=False)
LONG = option("long", long=True, of_the_model=False)
TRUTH = option("truth", truth="disease")
POPULATION = option("population", population="site")
PREVALENCE = option("prevalence", prevalence="age")
HERDS = option("herds", prevalence="(1 | herd)")
DESIGNS = [
    option("cluster", cluster="village"),
    option("weights", survey=emdx.Survey(weights="weight")),
    option("survey", survey=emdx.Survey(weights="weight", cluster="village", strata="lab")),
    option(
        "lonely",
        {"survey": emdx.Survey(cluster="village", strata="district", lonely="certainty")},
        survey=emdx.Survey(cluster="village", strata="district", lonely="adjust"),
    ),
]
OD = added("od") | {"continuous": {"od": "lognormal"}}
CT = added("ct") | {"continuous": {"ct": "normal"}, "censored": {"ct": {"Undetermined": ">36"}}}
CT |= {"positive": {"ct": "low"}}
MATRIX = [[0.8, 0.1, 0.1], [0.1, 0.8, 0.1], [0.1, 0.1, 0.8]]
PAIR = {"dependence": [["a", "b"]]}


def missing(column):
    counted = column("nines") | {"levels": {"nines": [[0, 9], 1]}}
    return option("missing", counted, levels={"nines": [0, 1]}, missing={"nines": [9]})


def incomplete(argument):
    return option("incomplete", {"incomplete": "drop"}, of_the_model=False, **{argument: "patchy"})


POOLS = Option("pools", {"pool_size": "pool"})
LATENT = [
    COUNT,
    LONG,
    TRUTH,
    POPULATION,
    PREVALENCE,
    HERDS,
    *reading(added),
    missing(added),
    incomplete("prevalence"),
    option("repeats", repeats=True, of_the_model=False),
    option("three states", three_states=True, states=3),
    option("known", {"known": {"d": (0.8, 0.8)}}, known={"d": (0.85, 0.8)}),
    option(
        "known matrix",
        {"three states": True, "states": 3, "known": {"d": MATRIX}},
        known={"d": [[0.9, 0.05, 0.05], *MATRIX[1:]]},
    ),
    option("partly known", known={"c": (None, 0.8)}),
    option("validation", {"validation": {"b": {"sensitivity": (40, 50)}}}, validation={"b": {"sensitivity": (45, 50)}}),
    option("controls", validation="control"),
    POOLS,
    option("continuous", OD | {"continuous": {"od": "normal"}}, **OD),
    option("censored", CT, censored={"ct": {"Undetermined": ">37"}}),
    option("titres", added("titre") | {"continuous": {"titre": "lognormal"}}, dilution={"titre": 2}),
    option("correlated", merged(OD, CT), dependence=[["od", "ct"]]),
    option("pair", **PAIR),
    option("block", dependence=[["a", "b", "c"]], needs={"truth": "disease"}),
    option("linked pairs", dependence={1: [["a", "b"], ["b", "c"]]}),
    option("random", dependence="random"),
    option("random by state", {"dependence": "random"}, dependence="random_by_state"),
    option("accuracy", accuracy="age"),
    option("slopes", {"accuracy": "age"}, slopes="shared"),
    option("selection", {"truth": "disease"}, selection="a + age"),
]
ADJUSTED = {"covariates": "age"}
VERIFICATION = [
    COUNT,
    LONG,
    *DESIGNS,
    incomplete("covariates"),
    option("three states", three_states=True),
    option("complete", truth="state", of_the_model=False),
    option("strata", strata="site"),
    option("covariates", **ADJUSTED),
    option("interaction", ADJUSTED, covariates="age * site"),
    *(option(name, ADJUSTED, method=name) for name in ("fi", "msi", "ipw", "naive")),
    option("propensity", ADJUSTED | {"method": "dr"}, propensity="site"),
    option("probability", ADJUSTED | {"method": "dr"}, probability="chance"),
]

FAMILIES = [
    Family(
        "verification",
        emdx.fit_verification,
        {"tests": ["a"], "truth": "disease"},
        [
            *VERIFICATION,
            *reading(added),
            option("two tests", **added("b")),
            option("missing truth", {"truth": "nines", "levels": {"nines": [[0, 9], 1]}}, **missing(added).arguments),
            option("ratio", {"ratio": [1.1, 1]}, ratio=[1.2, 1]),
            option("partial", partial=True),
            option("engine", ADJUSTED, engine="statsmodels", of_the_model=False),
            option("control", ADJUSTED, control=emdx.Control(tolerance=1e-9), of_the_model=False),
        ],
        most_refused=0.15,
    ),
    Family(
        "roc",
        emdx.fit_roc,
        {"tests": ["grade"], "truth": "disease"},
        [
            *VERIFICATION,
            option("two scores", **added("od")),
            option("closed form", method="ml"),
            option("levels", levels={"grade": [0, [1, 2], 3]}),
            option("low", added("od"), positive={"od": "low"}),
            option(
                "censored",
                {key: CT[key] for key in ("tests", "censored", "positive")},
                censored={"ct": {"Undetermined": ">33"}},
            ),
            option("missing truth", {"truth": "nines", "levels": {"nines": [[0, 9], 1]}}, **missing(added).arguments),
            option("control", control=emdx.Control(tolerance=1e-9), of_the_model=False),
        ],
        most_refused=0.06,
    ),
    Family(
        "prevalence",
        emdx.fit_prevalence,
        {"test": "a", "sensitivity": 0.82, "specificity": 0.82},
        [
            COUNT,
            LONG,
            POPULATION,
            PREVALENCE,
            HERDS,
            *DESIGNS,
            *reading(lambda name: {"test": name}),
            missing(lambda name: {"test": name}),
            incomplete("prevalence"),
            option("controls", validation="healthy control", specificity=None),
            POOLS,
            option("totals", test="reactors", tested="head", of_the_model=False),
            option("sensitivity", sensitivity=0.9),
            option("validated sensitivity", sensitivity=(82, 100)),
            option("validated specificity", {"specificity": (164, 200)}, specificity=(170, 200)),
            option("control", control=emdx.Control(starts=3), of_the_model=False),
        ],
        most_refused=0.05,
    ),
    Family(
        "latent",
        emdx.fit_latent,
        {"tests": list("abcd")} | FEW_STARTS,
        [
            *LATENT,
            *DESIGNS,
            *(option(name, variance=name, of_the_model=False) for name in ("information", "sandwich")),
            option("plain EM", control=emdx.Control(starts=2, accelerate=False), of_the_model=False),
        ],
        most_refused=0.08,
    ),
    *(
        Family(
            name,
            emdx.fit_latent,
            {"raters": raters} | FEW_STARTS,
            [COUNT, TRUTH, POPULATION, *further, option("three states", three_states=True, states=3)],
            most_refused=0.05,
        )
        for name, raters, further in (("raters", 21, [PREVALENCE, *DESIGNS[:2]]), ("sparse raters", 301, []))
    ),
    *(
        Family(
            name,
            emdx.fit_latent,
            base | {"shrink": True},
            [COUNT, TRUTH, POPULATION, *further, option("three states", three_states=True, states=3)],
            most_refused=0.05,
        )
        for name, base, further in (
            ("shrunken tests", {"tests": list("abcd")}, [LONG, option("starts", **FEW_STARTS)]),
            ("shrunken raters", {"raters": 301}, []),
        )
    ),
    Family(
        "bayes",
        emdx.fit_bayes,
        {"tests": list("abcd"), "draws": 24},
        [
            *LATENT,
            option("studies", accuracy="(1 | lab)"),
            option("operator", operator="lab"),
            *(option(family, PAIR, family=family) for family in ("correlation", "fgm", "gumbel", "free")),
            option("priors", {"priors": {"sensitivity:a": (8, 2)}}, priors={"sensitivity:a": (16, 4)}),
            option("Dirichlet", {"three states": True, "states": 3}, priors={"prevalence": (4, 3, 2)}),
            option("prior of slopes", {"prevalence": "age"}, priors={"slopes": 0.5}),
            option("draws", draws=28),
            option("seed", seed=7),
            option("default sampler", sampler="auto", of_the_model=False),
            option("NUTS", sampler="nuts", of_the_model=False),
            option("control", control=emdx.Control(seed=5)),
        ],
        most_refused=0.1,
    ),
]

REFUSED_ALWAYS = {emdx.fit_bayes: {"survey"}}


def unswept_arguments():
    """Each argument of a fitting function that no option gives."""
    for fitter in dict.fromkeys(family.fitter for family in FAMILIES):
        calls = [family.call(own.whole) for family in FAMILIES if family.fitter is fitter for own in family.options]
        swept = {"score", *NOT_SWEPT, *REFUSED_ALWAYS.get(fitter, ())}.union(*calls)
        yield from (f"{fitter.__name__}({name}=)" for name in inspect.signature(fitter).parameters if name not in swept)
