"""The names in a saved file. They belong to the format, and stay when the code's names change.

Each kind lists its fields; "saved:attribute" is a field whose attribute has another name. To add
or remove one, raise FORMAT and write a migration. The kinds here are those that all models share.
Each family lists its own, in the `saved.py` of its folder.
"""

from typing import Any, NamedTuple

from diisjax.columns.column import Factor
from diisjax.families.family import SavedKinds, listed
from diisjax.inference.draws import Draws
from diisjax.inference.fitting import Fit
from diisjax.inference.paper.sampler import Split
from diisjax.inference.paper.surrogate import InterpolatingSurrogate
from diisjax.inference.paper.values import TMCMC, Ball, Radii
from diisjax.inference.report import Report
from diisjax.inference.settings import Settings
from diisjax.inputs.trends.design import Design, Levels
from diisjax.modelling.learning import Source
from diisjax.modelling.reduction import Summed
from diisjax.normalizer import means
from diisjax.normalizer.gp import GP
from diisjax.normalizer.surrogate import Surrogate
from diisjax.normalizer.validation import Validation
from diisjax.priors.distributions import Parameter
from diisjax.priors.prior import Prior
from diisjax.priors.selection import Selection, Spike
from diisjax.priors.supports import Support
from diisjax.samplers.annuli import Annuli, Shells
from diisjax.samplers.chains import OwnChains
from diisjax.samplers.choice import Either
from diisjax.samplers.hamiltonian import Frame
from diisjax.samplers.perfect import Rejection
from diisjax.samplers.selecting import SelectingChains
from diisjax.samplers.spike_couplings import Couplings
from diisjax.samplers.spike_frame import Sheared
from diisjax.samplers.transport import Transport

FORMAT = 4

_PRIOR = "distributions supports parameters logit stretched defaulted"
_SURROGATE = "centre slope mean projection gp reach energy_weight"
_SHARED_KINDS: SavedKinds = {
    "draws": (Draws, "values:params report parameters missing notes"),
    "fit": (Fit, "model whole seen sampler design validation report settings"),
    "report": (
        Report,
        "rounds thinning autocorrelation start_bias mixed capacity_reached surrogate_error "
        "tolerance uncovered outside_design annuli mass_error mass_outside cost max_cost "
        "bound_exceeded worst_excess misplaced_mass unfinished chain degenerate by_chains "
        "distance moves misfit max_error cut_short other_modes step_error frozen effort",
    ),
    "settings": (
        Settings,
        "design_points samples max_rounds max_thinning tolerance max_parameters design "
        "importance_samples mean length_scales coordinates tmcmc transport transport_steps radii "
        "annulus_points proposal diffeomorphism bound_margin chain max_cost exact_sums sampler "
        "error max_seconds",
    ),
    "ball": (Ball, "radius points centre"),
    "radii": (Radii, "first step count"),
    "long run": (TMCMC, "scale burn_in draws thinning multiplicative"),
    # Normalizers.
    "exact sum": (Summed, ""),
    "surrogate": (Surrogate, _SURROGATE),
    "interpolating surrogate": (InterpolatingSurrogate, _SURROGATE),
    "gaussian process": (GP, "centres rates weights trend"),
    "atoms": (means.Atoms, "statistics log_weights power"),
    "row atoms": (means.RowAtoms, "statistics log_weights power"),
    "corrected atoms": (means.Corrected, "atoms hessian scales"),
    "grouped atoms": (means.Grouped, "means maps"),
    "quadratic": (means.Quadratic, "hessian"),
    "varying quadratic": (means.VaryingQuadratic, "hessians axes steps"),
    "bent": (means.Bent, "base scales bends"),
    "ridges": (means.Hinges, "hessian normals biases heights"),
    "straightened ridges": (means.StraightenedHinges, "hessian normals biases heights ends"),
    "validation": (Validation, "theta misfit error noise uncovered outside_design doubtful"),
    # Samplers.
    "rejection": (Rejection, "transport shells annuli"),
    "split chain": (Split, "transport shells annuli points margin"),
    "own chains": (OwnChains, "frame starts moves distances roughness"),
    "either sampler": (Either, "first second uses_second"),
    "selecting chains": (SelectingChains, "frame starts moves"),
    "sheared frame": (Sheared, "mean shear factor precision slope share couplings period"),
    "couplings": (Couplings, "shifts precision further"),
    "frame": (Frame, "mean factor steps steadiness"),
    "transport": (Transport, "shift scale factor log_slopes"),
    "shells": (Shells, "radii power span diffeomorphism"),
    "annuli": (
        Annuli,
        "count log_mass log_lower log_upper relative_variance mass_error mass_outside cost",
    ),
    # Priors and trends.
    "prior": (Prior, _PRIOR),
    "selection": (Selection, f"{_PRIOR} spikes"),
    "spike": (Spike, "probability weight chosen blocks"),
    "support": (Support, "low high centre scale runs is_proper"),
    "parameter": (Parameter, "name labels lowest highest rising blocks"),
    "source": (Source, "checksum text"),
    "design": (Design, "text levels learned factors"),
    "factor": (Factor, "kind levels"),
    "levels": (Levels, "variable names is_ordered"),
}


class Kind(NamedTuple):
    name: str
    type: type
    attributes: dict[str, str]  # By saved name.

    def build(self, fields: dict[str, Any]) -> Any:
        if set(fields) != set(self.attributes):
            raise ValueError(f"the fields of {self.name!r} are incomplete")
        # A model's constructor takes data, not fields.
        make = getattr(self.type, "from_fields", self.type)
        return make(**{self.attributes[name]: value for name, value in fields.items()})


def _by_name() -> dict[str, Kind]:
    found: dict[str, Kind] = {}
    for kinds in (_SHARED_KINDS, *(family.saved for family in listed())):
        for name, (own, fields) in kinds.items():
            if name in found:
                raise TypeError(f"{own} and {found[name].type} are both saved as {name!r}.")
            attributes = {field.split(":")[0]: field.split(":")[-1] for field in fields.split()}
            found[name] = Kind(name, own, attributes)
    return found


BY_NAME = _by_name()
BY_TYPE = {kind.type: kind for kind in BY_NAME.values()}
