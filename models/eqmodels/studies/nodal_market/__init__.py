"""A power market with nodal prices, on tables, a MATPOWER file or a PyPSA network."""

from eqlib.study import Study
from eqmodels.studies.nodal_market.findings import run
from eqmodels.studies.nodal_market.importing import IMPORTER
from eqmodels.studies.nodal_market.network_case import read_case
from eqmodels.studies.nodal_market.outcomes import Markets
from eqmodels.studies.nodal_market.screening import SCREENING
from eqmodels.studies.nodal_market.tables import SCHEMA

__all__ = ["STUDY", "build"]

STUDY = Study(
    "nodal-market",
    "A DC power market with nodal prices, which also runs MATPOWER and PyPSA files",
    SCHEMA.bundled,
    lambda request: Markets(request).model(read_case(request)),
    run,
    IMPORTER,
    SCREENING,
)
build = STUDY.model
