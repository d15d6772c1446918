"""The options one at a time, each put to every question; and in every pair, each put to a few."""

from itertools import combinations

import numpy as np

import emdx

from . import questions, stand_in, wording
from .options import FAMILIES
from .questions import QUESTIONS, SLOW_QUESTIONS, Case
from .tally import REFUSED, Tally, answered

_MOST_TOGETHER = 3
_QUESTIONS_A_COMBINATION = 3
_SLOW_QUESTIONS_AN_OPTION = 3
_PAIRS_OF_OPTIONS_AN_OPTION = 5


def _family(name):
    return next(family for family in FAMILIES if family.name == name)


def _fitted(tally, family, call, label, seed):
    def fit():
        fitted = family.fit(call, seed)
        if isinstance(fitted, emdx.BayesFit):
            stand_in.trace_gradient(fitted)
        return Case(fitted, call, family.data(call, seed))

    return tally.attempt(label, fit)


def _ask(tally, case, label, names):
    for name in names:
        question = (QUESTIONS | SLOW_QUESTIONS)[name]
        outcome = tally.attempt(f"{label}: {name}", lambda ask=question: questions.checked(ask(case), case.fit))
        tally.count(("methods", name), outcome)


def _in_turn(items, turn, count):
    """So many of the items, starting where the turn before left off."""
    return [items[(turn * count + place) % len(items)] for place in range(count)]


def alone(family_name, turn, seed):
    """One option: every question, and the words with it against the words without it."""
    tally, family = Tally(), _family(family_name)
    option = family.options[turn]
    label = f"{family.name} with {option.name}"
    with stand_in.in_place_of_nuts(of_both_samplers="sampler" not in option.arguments):
        case = _fitted(tally, family, family.call(option.whole), label, seed)
        tally.count((f"{family.name}: options", option.name), case)
        if not answered(case):
            return tally
        slow = _in_turn(questions.suitable(SLOW_QUESTIONS, case.fit), turn + seed, _SLOW_QUESTIONS_AN_OPTION)
        _ask(tally, case, label, [*questions.suitable(QUESTIONS, case.fit), *slow])
        for name, options in _in_turn(list(questions.pairs_of_options(case)), turn, _PAIRS_OF_OPTIONS_AN_OPTION):
            outcome = tally.attempt(
                f"{label}: {name}", lambda own=options: questions.checked(case.fit.estimates(**own), case.fit)
            )
            tally.count(("options of estimates", name), outcome)
        _compare_words(tally, family, option, case, label, seed)
    return tally


def _compare_words(tally, family, option, case, label, seed):
    def of_the_argument():
        without = family.fit(family.call(option.needs), seed)
        before, after = (without, case.quick), (case.fit, case.quick)
        if wording.require_told(before, after, [option.needs, option.arguments]) and option.of_the_model:
            wording.require_not_pooled(without, case.fit)

    tally.count(("wording", label), tally.attempt(f"{label}: wording", of_the_argument))


def options_of_estimates(family_name, option_names, seed):
    """Each option of `estimates` on one rich fit: the words with it against the words without it."""
    tally, family = Tally(), _family(family_name)
    call = family.call(*(option.whole for option in family.options if option.name in option_names))
    label = f"{family.name} with {' + '.join(option_names)}"
    with stand_in.in_place_of_nuts():
        case = _fitted(tally, family, call, label, seed)
    tally.count((f"{family.name}: options", " + ".join(option_names)), case)
    without = {"losses": "measures", "seed": "replicates"}
    for name, options in case.options.items() if answered(case) else ():
        # A measure is no argument of the numbers. It only says which are shown.
        if name != "measures":
            before, after = (
                (case.fit, case.quick | case.options.get(without.get(name), {})),
                (case.fit, case.quick | options),
            )
            outcome = tally.attempt(
                f"{label}: wording of {name}", lambda pair=(before, after): wording.require_told(*pair, pair[1][1])
            )
            tally.count(("options of estimates", f"wording of {name}"), outcome)
    for name, options in questions.pairs_of_options(case) if answered(case) else ():
        outcome = tally.attempt(
            f"{label}: {name}", lambda own=options: questions.checked(case.fit.estimates(**own), case.fit)
        )
        tally.count(("options of estimates", name), outcome)
    return tally


def packed(family, seed):
    """Sets of a few options, each with the pairs that it is the first to hold. Together they hold every pair."""
    options, rng = family.options, np.random.default_rng(seed)
    left = [pair for pair in combinations(range(len(options)), 2) if _call(family, pair) is not None]
    left = [left[place] for place in rng.permutation(len(left))]
    while left:
        chosen = list(left[0])
        for other in rng.permutation(len(options)).tolist():
            new = all(tuple(sorted((own, other))) in left for own in chosen)
            if new and len(chosen) < _MOST_TOGETHER and _call(family, [*chosen, other]) is not None:
                chosen.append(other)
        held = list(combinations(sorted(chosen), 2))
        left = [pair for pair in left if pair not in held]
        yield tuple(sorted(chosen))


def _call(family, places):
    return family.call(*(family.options[place].whole for place in places))


def together(family_name, places, seed):
    """Some options in one fit. If that is refused, each pair of them on its own."""
    tally, family = Tally(), _family(family_name)
    names = [family.options[place].name for place in places]
    label = f"{family.name} with {' + '.join(names)}"
    with stand_in.in_place_of_nuts():
        case = _fitted(tally, family, _call(family, places), label, seed)
        if case is REFUSED and len(places) > 2:
            tally.notes.clear()
            for pair in combinations(places, 2):
                tally += together(family_name, pair, seed)
            return tally
        for pair in combinations(names, 2):
            tally.count((f"{family.name}: pairs", " + ".join(pair)), case)
        if answered(case):
            rng = np.random.default_rng([seed, *places])
            drawn = rng.choice(questions.suitable(QUESTIONS, case.fit), _QUESTIONS_A_COMBINATION, replace=False)
            _ask(tally, case, label, dict.fromkeys(["summary", "predict: new data", *drawn.tolist()]))
    return tally
