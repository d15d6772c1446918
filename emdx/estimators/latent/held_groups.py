"""What the warnings say of groups that are held at 0 or 1, if no pooled table rids the prevalence of their bias."""

from emdx.data.study import Study
from emdx.errors import FitWarning
from emdx.estimators.effect_groups import FEW_GROUPS, can_be_written, written
from emdx.estimators.latent.latent_estimate import LatentEstimate
from emdx.estimators.latent.pooled_table import can_be_pooled


def bias_in_populations(estimate: LatentEstimate) -> str:
    """Sentences to end the warning `boundary`, on the groups of `population=`; or else ""."""
    study = estimate.problem.study
    if study.groups == 1 or study.verified or not estimate.has_an_empty_state or estimate.pooled_table() is not None:
        return ""
    return _bias(estimate) + (_offer_of_a_random_effect(study) if estimate.problem.design is None else "")


def with_bias_in_categories(warning: FitWarning, estimate: LatentEstimate) -> FitWarning:
    """The warning, with the same sentences if it is `separation` and the formula's covariates are all categories."""
    if warning.code != "separation" or not can_be_pooled(estimate.problem):
        return warning
    if not estimate.has_held_groups or estimate.pooled_table() is not None:
        return warning
    return FitWarning(warning.code, warning.message + _bias(estimate))


def _bias(estimate: LatentEstimate) -> str:
    allowance = (
        "Its default interval does not allow for that bias."
        if estimate.without_groups() is None
        else "Its default interval allows for that bias, but a comparison of two fits does not."
    )
    return (
        " A group's prevalence cannot fall below 0 or pass 1, so such groups can bias the overall prevalence away from "
        f"that bound, the more so the more groups there are. {allowance}"
    )


def _offer_of_a_random_effect(study: Study) -> str:
    """A sentence on the model that needs no parameter for each group, if the study can be fitted by it."""
    names = study.grouping.names if study.grouping else ()
    supported = study.states == 2 and study.sampling_design.independent and can_be_written(names)
    if not supported or not FEW_GROUPS <= study.groups < study.subjects:
        return ""
    return f" A random effect of the groups has less bias: use prevalence={written(names)!r} in place of population=."
