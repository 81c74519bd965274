"""The methods. Of equal offers, the one that is listed first is taken."""

from typing import Any

from neumatc_linalg._methods.exponential.few_terms import FewTermsMethod
from neumatc_linalg._methods.exponential.powers import PowersActionMethod, PowersMethod
from neumatc_linalg._methods.exponential.time_steps import TimeStepMethod
from neumatc_linalg._methods.factor_once.method import FactorOnce
from neumatc_linalg._methods.projection.galerkin import Galerkin
from neumatc_linalg._methods.projection.ritz import Ritz
from neumatc_linalg._methods.surrogate.method import StoredProjection, SurrogateMethod
from neumatc_linalg._methods.svd.gram import Gram
from neumatc_linalg._methods.svd.schur import Schur
from neumatc_linalg._sweep.method import Method

METHODS: tuple[type[Method[Any]], ...] = (
    FactorOnce,
    PowersMethod,
    FewTermsMethod,
    TimeStepMethod,
    PowersActionMethod,
    Ritz,
    Schur,
    Gram,
    StoredProjection,
    SurrogateMethod,
    Galerkin,
)
