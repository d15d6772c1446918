"""The fields that do not depend on a table's columns."""

from emdx.app.forms.fields import Field

MORE = "More options"
MISREAD = "If the data are misread"

# ---- Reading a file

SHEET = Field("sheet", "Sheet", "text", help="Its name, if a workbook has several.")
FOOTER = Field("footer", "Rows to leave out at the end", help="Such as totals, or a note.")
DECIMAL = Field(
    "decimal", "Decimal mark", "choice", "any", choices={"any": "Work it out", ".": "Point: 1.5", ",": "Comma: 1,5"}
)
ENCODING = Field(
    "encoding",
    "A text file's encoding",
    "choice",
    "any",
    choices={
        "any": "Work it out",
        "utf-8": "UTF-8",
        "cp1252": "Western European",
        "cp1250": "Central European",
        "cp1251": "Cyrillic",
        "cp1253": "Greek",
        "cp1254": "Turkish",
        "gb18030": "Chinese",
        "cp932": "Japanese",
        "cp949": "Korean",
    },
)

# ---- Any analysis

LEVEL = Field("level", "Confidence level", default="95%")
AT_PREVALENCE = Field(
    "at-prevalence",
    "Prevalence where the test will be used",
    help="For the predictive values. Leave it empty to use the study's own.",
)
RATIOS = Field("ratios", "Add the likelihood ratios and the diagnostic odds ratio", "tick")
COMPARE = Field("compare", "Compare every pair", "tick")
DROP = Field(
    "drop", "Leave out subjects with a blank covariate, group or score", "tick", help="The report counts them."
)
ERROR_CELLS = Field("error-cells", "Take a workbook's #N/A errors as empty cells", "tick")

# ---- Some of them

BOUNDS = Field("bounds", "Add bounds that assume nothing about who was verified", "tick")
PARTIAL = Field("partial", "If nobody with some result was verified, give what can still be known", "tick")
METHOD = Field(
    "method",
    "How to adjust for the covariates",
    "choice",
    "ml",
    choices={
        "ml": "Maximum likelihood",
        "dr": "Doubly robust",
        "ipw": "Inverse probability weighting",
        "msi": "Mean score imputation",
        "fi": "Full imputation",
    },
)
CHECK = Field("check", "Add the checks of the model's fit", "tick")
SHRINK = Field(
    "shrink", "Draw the readers' accuracies from one distribution", "tick", help="For many who read few cases."
)
LONELY = Field("lonely", "Allow a stratum with only one cluster", "tick", help="It is set against the overall mean.")
CUTOFF = Field(
    "cutoff",
    "Choose the cut-off",
    "choice",
    "youden",
    choices={
        "youden": "By Youden's index",
        "sensitivity": "To reach a sensitivity",
        "specificity": "To reach a specificity",
        "none": "Do not choose one",
    },
)
REQUIRED = Field("required", "Of at least", default="90%", when=(CUTOFF.name, "sensitivity", "specificity"))

# ---- A meta-analysis

EXPECTED_AT = Field(
    AT_PREVALENCE.name, AT_PREVALENCE.label, help="Give it for predictive values, and the results per 1,000 people."
)
STRUCTURE = Field(
    "structure",
    "Between studies, sensitivity and specificity",
    "choice",
    "correlated",
    choices={"correlated": "Vary, and are correlated", "independent": "Vary independently", "fixed": "Do not vary"},
)
REFERENCE = (
    Field("reference-sensitivity", "The reference standard's sensitivity", default="1"),
    Field("reference-specificity", "The reference standard's specificity", default="1"),
)

# ---- A plan

EXPECTED = (
    Field("plan-prevalence", "Prevalence"),
    Field("plan-sensitivity", "Sensitivity"),
    Field("plan-specificity", "Specificity"),
)
VERIFIED = (
    Field("plan-positives", "Of those who test positive", default="100%"),
    Field("plan-negatives", "Of those who test negative", default="100%"),
)
MEASURE = Field(
    "plan-measure",
    "The measure that matters most",
    "choice",
    "sensitivity",
    choices={
        "sensitivity": "Sensitivity",
        "specificity": "Specificity",
        "ppv": "Positive predictive value",
        "npv": "Negative predictive value",
        "prevalence": "Prevalence",
    },
)
GOAL = Field(
    "plan-goal", "The aim", "choice", "width", choices={"width": "A narrow interval", "power": "To rule out a value"}
)
WIDTH = Field(
    "plan-width", "The interval's whole width", help="0.1 is about 5 points each way.", when=(GOAL.name, "width")
)
NULL = Field("plan-null", "The value to rule out", when=(GOAL.name, "power"))
POWER = Field("plan-power", "Power", default="80%", when=(GOAL.name, "power"))
