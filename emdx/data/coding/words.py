"""The words for a result that need no `levels`, in English, Spanish, French, Portuguese, German and Italian."""

from collections.abc import Collection

from emdx.data.spelling import Label, unaccented

NEGATIVE, POSITIVE, INDETERMINATE = 0, 1, -1

# Without accents, spaces or hyphens.
PLAIN = {
    word: meaning
    for meaning, words in {
        NEGATIVE: """
            - (-) neg negative negativo negativa negatif negativ no non nao nein false falso faux falsch
            nonreactive notreactive noreactivo noreactiva nonreactif naoreagente naoreativo nichtreaktiv nonreattivo
            notdetected undetected undetectable nodetectado nodetectable indetectable nondetecte naodetectado
            naodetectavel indetectavel nichtnachgewiesen nichtnachweisbar nonrilevato nonrilevabile
            nondetectee nondetectable nodetectada naodetectada nonrilevata nonreattiva
            normal normale unauffallig
        """,
        POSITIVE: """
            + (+) pos positive positivo positiva positif positiv yes si oui sim ja true verdadero vrai verdadeiro wahr
            vero reactive reactivo reactiva reactif reagente reativo reaktiv reattivo
            detected detectable detectado detecte detectavel nachgewiesen nachweisbar rilevato rilevabile
            detectee detectada rilevata reattiva
            abnormal anomalo anomala anormal anormale abnorm auffallig present presente vorhanden
        """,
        INDETERMINATE: """
            indeterminate indeterminado indeterminada indetermine indeterminato unbestimmt
            equivocal equivoco equivoca equivoque douteux duvidoso grenzwertig fraglich dubbio
            inconclusive inconclusivo
        """,
    }.items()
    for word in words.split()
}
"""The meaning of each word that is unambiguous: NEGATIVE, POSITIVE or INDETERMINATE."""

# Beside other words, N might be "not done", and "absent" a subject who did not come.
_PAIRS = [
    *((["n"], [letter]) for letter in "ypsjo"),
    (["f"], ["t", "v"]),
    (["absent", "absente", "ausente", "assente", "nichtvorhanden"], ["present", "presente", "vorhanden"]),
]
"""Negatives and positives that count only if the column has one of each, or has just one distinct value."""
_NO = frozenset(["no", "non", "nao", "nein"])
_YES = frozenset(["yes", "si", "oui", "sim", "ja", "y"])


def _letters(key: str) -> str:
    """The key as PLAIN spells it, without accents, spaces or hyphens. A short sign such as "(-)" is left whole."""
    return key if len(key) <= 3 and not key.isalpha() else unaccented(key).replace("-", "").replace(" ", "")


def meanings_of(keys: Collection[Label]) -> dict[Label, int | None]:
    """The meaning of each of a column's distinct values, judged beside the others, or None if it is unclear.

    A word means NEGATIVE, POSITIVE or INDETERMINATE. A whole number from 0 up means that level.
    """
    words = {_letters(key) for key in keys if isinstance(key, str)}
    known = dict(PLAIN)
    for negatives, positives in _PAIRS:
        if len(keys) == 1 or (words.intersection(negatives) and words.intersection(positives)):
            known |= dict.fromkeys(negatives, NEGATIVE) | dict.fromkeys(positives, POSITIVE)
    # Two different letters for a positive cannot both be trusted, so no single letter is read.
    if len(words.intersection("ypsjotv")) > 1:
        known = {word: meaning for word, meaning in known.items() if len(word) > 1 or not word.isalpha()}
    # Among other words for a negative, and with no "yes", "no" may answer whether the test was done.
    if not words & _YES and any(known.get(word) == NEGATIVE for word in words - _NO):
        known = {word: meaning for word, meaning in known.items() if word not in _NO}
    return {
        key: known.get(_letters(key)) if isinstance(key, str) else key if isinstance(key, int) and key >= 0 else None
        for key in keys
    }
