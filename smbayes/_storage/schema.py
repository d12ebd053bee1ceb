"""The records of a results file: each one's tag, its fields, and the class that it becomes.

Tags and field names belong to the format, and stay as they are when the code is renamed. A change
to them needs a new `VERSION`, a step in `migrations`, and stored files in the tests.

So some tags differ from their classes' names: "Outline" is a `SystemSpec`, and "Tie" an
`EndogenousTerm`. `RECORDS` has them all.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from smbayes._data.absorbed import Absorbed, AbsorbedFactor, LevelEffects
from smbayes._data.basis import Basis
from smbayes._data.choice import Choice
from smbayes._data.clusters import Clustering
from smbayes._data.coding import Alias, Coding, Term
from smbayes._data.columns import Column
from smbayes._data.conditions import Condition
from smbayes._data.dataset import Dataset, Equation
from smbayes._data.dependence import Serial
from smbayes._data.design import Design
from smbayes._data.direct import DirectEffects
from smbayes._data.endogenous_terms import EndogenousTerm
from smbayes._data.expressions import Expression, Module
from smbayes._data.het import Het
from smbayes._data.missing_regressors import MissingRegressor
from smbayes._data.panel import Panel
from smbayes._data.survey import DesignFacts, SurveyDesign
from smbayes._data.weights import Weights
from smbayes._effects.dependencies import OutcomeDependencies
from smbayes._effects.system_spec import EquationInfo, SystemSpec
from smbayes._errors import Note
from smbayes._estimation.custom import Density
from smbayes._estimation.families import FamilySpec, SummaryInfo
from smbayes._estimation.fit import Fit, Maximum, Replicates, Steps
from smbayes._outcomes.kind import Outcome
from smbayes._outcomes.registry import named
from smbayes._posterior.blocks import BlockLayout
from smbayes._posterior.constraints import Constraints
from smbayes._posterior.prior import PriorText
from smbayes._priors import LKJ, InverseWishart, Normal, Prior, TrainedPrior
from smbayes._samplers.control import Run
from smbayes._samplers.mixture import Mixture
from smbayes._storage.fields import has_type, require
from smbayes._typing import Floats, Ints

FORMAT, VERSION = "smbayes results", 3
Fields = dict[str, Any]


@dataclass(frozen=True)
class RecordSchema:
    """How one class is stored.

    Attributes
    ----------
    attributes : dict
        For each field's name in the file, the attribute of the class that it fills.
    pack, unpack : callable
        Each returns the fields that change on the way into the file, or out of it. Both take and
        give them under their names in the file.
    """

    cls: Any
    attributes: Mapping[str, str]
    pack: Callable[[Fields], Fields]
    unpack: Callable[[Fields], Fields]

    def stored(self, value: Any) -> Fields:
        """Return an object's fields as the file holds them."""
        fields = {name: getattr(value, own) for name, own in self.attributes.items()}
        return fields | self.pack(fields)

    def arguments(self, fields: Fields) -> Fields:
        """Return the class's arguments. Raise a `ValueError` unless the fields are exactly ours."""
        if odd := fields.keys() ^ self.attributes.keys():
            raise ValueError(f"the fields {sorted(odd)} are missing or unknown")
        fields = fields | self.unpack(fields)
        return {own: fields[name] for name, own in self.attributes.items()}


def _unchanged(_fields: Fields) -> Fields:
    return {}


def _record(
    cls: type,
    fields: str,
    pack: Callable[[Fields], Fields] = _unchanged,
    unpack: Callable[[Fields], Fields] = _unchanged,
) -> RecordSchema:
    """Read a list of fields. One is written `field:attribute` where the two names differ."""
    names = (field.split(":") for field in fields.split())
    return RecordSchema(cls, {name[0]: name[-1] for name in names}, pack, unpack)


def _pack_kind(fields: Fields) -> Fields:
    return {"kind": fields["kind"].name}


def _unpack_kind(fields: Fields) -> Fields:
    return {"kind": named(fields["kind"])}


def _pack_weights(fields: Fields) -> Fields:
    """Store frequencies as whole numbers, or else sampling weights. No model has both."""
    weights = fields["weights"]
    return {"weights": weights.counts if weights.sampling is None else weights.sampling}


def _weights(size: int, values: Any) -> Weights:
    if has_type(values, Ints | None):
        return Weights(size, values)
    require(has_type(values, Floats), "the weights")
    return Weights(size, None, values)


def _unpack_dataset(fields: Fields) -> Fields:
    return {"weights": _weights(len(fields["index"]), fields["weights"])}


def _unpack_equation(fields: Fields) -> Fields:
    return {"weights": _weights(int(fields["member"].sum()), fields["weights"])}


# What each of patsy's transforms learns: our name for it, and the attribute that patsy keeps it in.
TRANSFORMS = {
    "center": {"sum": "_sum", "count": "_count"},
    "standardize": {"count": "current_n", "mean": "current_mean", "squares": "current_M2"},
    "b-spline": {"degree": "_degree", "knots": "_all_knots"},
    "cubic spline": {
        "name": "_name",
        "cyclic": "_cyclic",
        "knots": "_all_knots",
        "constraints": "_constraints",
    },
    "tensor product": {"constraints": "_constraints"},
}


def _pack_transforms(fields: Fields) -> Fields:
    """Store each state as its transform's name and values. The user's own keeps its attributes."""

    def packed(state: Fields) -> list[Any]:
        for transform, attributes in TRANSFORMS.items():
            if state.keys() == set(attributes.values()):
                return [transform, {name: state[own] for name, own in attributes.items()}]
        return ["own", state]

    return {"memory": fields["memory"] and list(map(packed, fields["memory"]))}


def _unpack_transforms(fields: Fields) -> Fields:
    def unpacked(transform: str, values: Fields) -> Fields:
        if transform == "own":
            return values
        return {TRANSFORMS[transform][name]: value for name, value in values.items()}

    return {"memory": fields["memory"] and [unpacked(*state) for state in fields["memory"]]}


RECORDS = {
    "Basis": _record(Basis, "centre triangle inverse constant"),
    "Coding": _record(Coding, "names factors levels terms offsets aliases"),
    "Term": _record(Term, "label codes contrasts positions"),
    "Column": _record(Column, "name kind numbers labels dtype stored"),
    "Condition": _record(Condition, "code atoms tree"),
    "Dataset": _record(
        Dataset,
        "equations columns filled kept index weights dropped notes errors panel means "
        "gaps:missing_regressors unstated survey",
        _pack_weights,
        _unpack_dataset,
    ),
    "Equation": _record(
        Equation,
        "label text member weights outcome design basis modelled endogenous selectors values "
        "limits condition ties:endogenous_terms direct choice widening het absorbed",
        _pack_weights,
        _unpack_equation,
    ),
    "Design": _record(Design, "coding matrix offset notes"),
    "Expression": _record(
        Expression,
        "code bound references required namespace memory",
        _pack_transforms,
        _unpack_transforms,
    ),
    "Module": _record(Module, "name"),
    "Outcome": _record(
        Outcome, "kind values lower upper levels event limits notes", _pack_kind, _unpack_kind
    ),
    "Links": _record(
        OutcomeDependencies,
        "templates ranges tangled:cross_row examples inverses as_regressor as_condition as_itself",
    ),
    "Outline": _record(
        SystemSpec,
        "recipes:equations names pairs filled nobs dropped sentences blocks rivals:choice_errors "
        "groups means averaged survey constraints effects",
    ),
    "Recipe": _record(
        EquationInfo,
        "label kind caption count coding has_constant values limits levels states condition "
        "modelled endogenous selectors parents names positions ties:endogenous_terms products "
        "choice extras:other_parameters het absorbed rank",
        _pack_kind,
        _unpack_kind,
    ),
    "Note": _record(Note, "text category"),
    "PriorText": _record(PriorText, "text source notes"),
    "LKJ": _record(LKJ, "eta"),
    "InverseWishart": _record(InverseWishart, "df scale"),
    "Normal": _record(Normal, "mean sd lower upper"),
    "Prior": _record(Prior, "coef cov sigma cutpoints sigma_u"),
    "TrainedPrior": _record(TrainedPrior, "coef cov sigma cutpoints sigma_u names draws"),
    "Fit": _record(
        Fit,
        "found cov_type n_jobs show_progress sandwich clusters use_t first_stage design_df "
        "replicates clustering effects",
    ),
    "Maximum": _record(Maximum, "params cov llf rounds converged notes hidden flat steps"),
    "Steps": _record(Steps, "form added"),
    "Replicates": _record(Replicates, "values unknown seed words failures"),
    "Run": _record(
        Run,
        "sampler draws ess rhat burn thin seed converged notes proposal log_weights",
    ),
    "Mixture": _record(Mixture, "shares means roots df"),
    "Density": _record(Density, "names start lower upper vectorized proper namespace"),
    "Tie": _record(EndogenousTerm, "kind source name position"),
    "Direct": _record(DirectEffects, "coding matrix priors products"),
    "Choice": _record(Choice, "levels base names maps terms"),
    "Gap": _record(MissingRegressor, "name rows states logged prior_scale"),
    "Panel": _record(Panel, "codes units"),
    "Layout": _record(BlockLayout, "kind start size members pairs layers"),
    "Setup": _record(FamilySpec, "formula data prior options"),
    "Card": _record(SummaryInfo, "family title outcome nobs facts blocks unsigned notes figures"),
    "Survey": _record(SurveyDesign, "psus strata fractions facts"),
    "SurveyFacts": _record(DesignFacts, "strata psus population names outside"),
    "Clustering": _record(Clustering, "ways corrected"),
    "Serial": _record(Serial, "ways corrected kernel"),
    "Absorbed": _record(Absorbed, "factors codes rank slopes base coding"),
    "AbsorbedFactor": _record(AbsorbedFactor, "levels links"),
    "LevelEffects": _record(LevelEffects, "base slopes"),
    "Het": _record(Het, "design basis"),
    "Constraints": _record(Constraints, "names matrix values spares_null"),
    "Alias": _record(Alias, "term column slopes constant effects tolerance"),
}
TAGS = {record.cls: tag for tag, record in RECORDS.items()}
