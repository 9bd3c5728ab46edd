"""The names in a saved file. They belong to the format, and stay when the code's names change.

Each kind lists its fields; "saved:attribute" is a field whose attribute has another name. To add
or remove one, raise FORMAT and write a migration.
"""

from typing import Any, NamedTuple

from diisjax import models
from diisjax.columns.column import Factor
from diisjax.families.answers.sums import MissingAnswers
from diisjax.families.joint.sharing import Sharing
from diisjax.families.lattices.centring import Centring
from diisjax.families.lattices.relabelling import Relabelled
from diisjax.families.lattices.sites import Sites
from diisjax.families.networks import kinds, motifs
from diisjax.families.networks.census import Census
from diisjax.families.networks.formula import Formula
from diisjax.families.networks.independent import Pairs
from diisjax.families.networks.several import Collection
from diisjax.families.networks.space import DyadSpace
from diisjax.families.networks.strata import Strata
from diisjax.families.networks.toggles import Networks
from diisjax.families.points import interactions
from diisjax.families.points.cells import Grid
from diisjax.families.points.covariates import Quadrature
from diisjax.families.points.formula import Layer, Trend
from diisjax.families.points.region import Axis, Region
from diisjax.inference.draws import Draws
from diisjax.inference.fitting import Fit
from diisjax.inference.paper.sampler import Split
from diisjax.inference.report import Report
from diisjax.inference.settings import TMCMC, Ball, Radii, Settings
from diisjax.inputs.trends.design import Design, Levels
from diisjax.normalizer import means
from diisjax.normalizer.gp import GP
from diisjax.normalizer.surrogate import Surrogate
from diisjax.normalizer.target import ExactSum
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
from diisjax.samplers.spikes import Sheared
from diisjax.samplers.transport import Transport

FORMAT = 4

_PRIOR = "distributions supports parameters logit stretched defaulted"
_SITED = "sites observed prior unseen is_held"
_ANSWERS = "responses observed prior sizes items lowest unseen completions is_held"
_KINDS: dict[str, tuple[Any, str]] = {
    "draws": (Draws, "values:params report parameters missing"),
    "fit": (Fit, "model whole seen sampler design validation report settings"),
    "report": (
        Report,
        "rounds thinning autocorrelation start_bias mixed capacity_reached surrogate_error "
        "tolerance uncovered outside_design annuli mass_error mass_outside cost max_cost "
        "bound_exceeded worst_excess misplaced_mass unfinished chain degenerate by_chains "
        "distance moves misfit max_error cut_short other_modes step_error frozen",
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
    "exact sum": (ExactSum, ""),
    "surrogate": (Surrogate, "centre slope mean projection gp reach energy_weight plain"),
    "gaussian process": (GP, "centres rates weights trend"),
    "atoms": (means.Atoms, "statistics log_weights power"),
    "row atoms": (means.RowAtoms, "statistics log_weights power"),
    "corrected atoms": (means.Corrected, "atoms hessian scales"),
    "quadratic": (means.Quadratic, "hessian"),
    "varying quadratic": (means.VaryingQuadratic, "hessians axes steps"),
    "bent": (means.Bent, "base scales bends"),
    "ridges": (means.Ridges, "hessian normals biases heights"),
    "straightened ridges": (means.StraightenedRidges, "hessian normals biases heights ends"),
    "validation": (Validation, "theta misfit error noise uncovered outside_design doubtful"),
    # Samplers.
    "rejection": (Rejection, "transport shells annuli"),
    "split chain": (Split, "transport shells annuli points margin"),
    "own chains": (OwnChains, "frame starts moves distances roughness"),
    "either sampler": (Either, "first second uses_second"),
    "selecting chains": (SelectingChains, "frame starts moves"),
    "sheared frame": (Sheared, "mean shear factor precision slope share"),
    "frame": (Frame, "mean factor steps steadiness"),
    "transport": (Transport, "shift scale factor log_slopes"),
    "shells": (Shells, "radii power span diffeomorphism"),
    "annuli": (
        Annuli,
        "count log_mass log_lower log_upper relative_variance mass_error mass_outside cost",
    ),
    # Models.
    "prior": (Prior, _PRIOR),
    "selection": (Selection, f"{_PRIOR} spikes"),
    "spike": (Spike, "probability weight chosen"),
    "support": (Support, "low high centre scale runs is_proper"),
    "parameter": (Parameter, "name labels lowest highest rising"),
    "joint": (models.Joint, "members sharing prior names moved"),
    "sharing": (Sharing, "parameters differ positive count"),
    "normal gamma": (models.NormalGamma, "y observed prior"),
    "sites": (Sites, "neighbours site_of_slot slot_of_site is_site branching chunk lattice width"),
    "ising": (models.Ising, f"spins {_SITED}"),
    "chain": (models.AutologisticChain, f"spins {_SITED}"),
    "autologistic": (models.Autologistic, f"spins covariates offset centring {_SITED}"),
    "potts": (models.Potts, f"labels first_label n_colors is_latent {_SITED}"),
    "hidden potts": (
        models.HiddenPotts,
        f"image start first_guess reference n_colors shared_sd {_SITED}",
    ),
    "centring": (Centring, "directions pulled"),
    "relabelled prior": (Relabelled, f"{_PRIOR} centres"),
    "ising network": (models.IsingNetwork, _ANSWERS),
    "ordinal network": (models.OrdinalNetwork, _ANSWERS),
    "rows with gaps": (MissingAnswers, "rows items repeats"),
    "strauss": (models.Strauss, "points radius window observed prior capacity grid"),
    "point process": (
        models.PointProcess,
        "points marks region:saved_region interaction quadrature observed prior kinds capacity "
        "grid trend border offset",
    ),
    "trend": (Trend, "design layers marks kinds centre level"),
    "layer": (Layer, "cells edges names"),
    "design": (Design, "text levels learned factors"),
    "factor": (Factor, "kind levels"),
    "levels": (Levels, "variable names is_ordered"),
    "hard cores": (interactions.WithCores, "soft cores"),
    "grid": (Grid, "columns rows depth"),
    "region": (Region, "origin sides area status insides edges values axes"),
    "axis": (Axis, "edges first cuts"),
    "quadrature": (Quadrature, "nodes areas"),
    "pairwise": (interactions.Pairwise, "outer is_banded kind core"),
    "geyer": (interactions.Geyer, "radius saturation"),
    "area interaction": (interactions.AreaInter, "radius"),
    "census": (Census, "statistics counts"),
    "ergm": (
        models.ERGM,
        "formula space starts pulls densest unseen sums bases census observed prior is_held "
        "log_odds collection strata block_pairs",
    ),
    "strata": (Strata, "of_node members first sizes table chances"),
    "collection": (Collection, "names sizes carried"),
    "formula": (Formula, "terms:kinds offsets first_decays labels curves"),
    "dyad space": (
        DyadSpace,
        "group members first count directed is_two_mode sizes conserved listed",
    ),
    "networks": (Networks, "tables statistics"),
    "independent pairs": (Pairs, "statistics counts"),
    "joined terms": (kinds.Joined, "parts summed"),
    "additive term": (kinds.Additive, "of_tail of_head"),
    "matching term": (kinds.Matching, "level statistic count"),
    "mixing term": (kinds.Mixing, "level statistic count"),
    "difference term": (kinds.Difference, "values power action"),
    "matrix term": (kinds.Matrix, "values first"),
    "product term": (kinds.Product, "left right"),
    "triads term": (motifs.Triads, "table thirds"),
    "isolated ties term": (motifs.IsolatedTies, ""),
    "two-paths term": (motifs.TwoPaths, ""),
    "cycles term": (motifs.Cycles, "length"),
    "term within levels": (motifs.Within, "kind level"),
    "weighted term": (motifs.Weighted, "kind shares"),
    "reciprocity term": (kinds.Reciprocity, "weight is_mutual"),
    "degree term": (kinds.Degree, "values weights side"),
    "partners term": (kinds.Partners, "tied untied among first second"),
}


class Kind(NamedTuple):
    name: str
    type: Any
    attributes: dict[str, str]  # By saved name.

    def build(self, fields: dict[str, Any]) -> Any:
        if set(fields) != set(self.attributes):
            raise ValueError(f"the fields of {self.name!r} are incomplete")
        # A model's constructor takes data, not fields.
        make = getattr(self.type, "from_fields", self.type)
        return make(**{self.attributes[name]: value for name, value in fields.items()})


BY_NAME = {
    name: Kind(name, own, {field.split(":")[0]: field.split(":")[-1] for field in fields.split()})
    for name, (own, fields) in _KINDS.items()
}
BY_TYPE = {kind.type: kind for kind in BY_NAME.values()}
