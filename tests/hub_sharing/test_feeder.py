import pyomo.environ as pyo
import pytest

import eqlib as eq
from eqlib.study import Request
from eqmodels.networks.radial import relaxation_gap
from eqmodels.studies.hub_sharing import STUDY
from eqmodels.studies.hub_sharing.market import RealTimeMarket, build_market
from eqmodels.studies.hub_sharing.tables import SCHEMA, feeder_of


def read(**settings):
    return SCHEMA.read(Request(settings=settings))


def cleared(case, purchase=0.0):
    m = build_market(case, 1)
    m.purchase = purchase
    result = eq.solve(m, method="centralized")
    assert result.solved and result.certificate.scope == "global"
    assert relaxation_gap(m.operator.network, feeder_of(case)) < 1e-7
    return m.operator, result


def test_the_standard_case_of_baran_and_wu():
    idle = {f"generators.g{k}.{c}": 0 for k in range(2, 6) for c in ("p_max", "q_min", "q_max")}
    operator, _ = cleared(read(**idle))
    assert 1000 * pyo.value(operator.network.losses[1]) == pytest.approx(202.677, abs=5e-4)
    voltages = {bus: v.value**0.5 for (bus, _), v in operator.network.squared_voltage.items()}
    assert min(voltages, key=voltages.get) == "18"
    assert voltages["18"] == pytest.approx(0.91309, abs=5e-6)


@pytest.mark.parametrize(("bus", "purchase"), [("3", 2.0), ("3", 9.0), ("18", 0.1), ("33", 0.5)])
def test_nodal_prices_are_finite_differences_of_the_cost(bus, purchase):
    case, step = read(hub_bus=bus), 1e-3
    above, below = (cleared(case, purchase + move)[0].cost() for move in (step, -step))
    _, price = RealTimeMarket(case).prices([(1, 1.0), (1, purchase)])
    assert price == pytest.approx((above - below) / (2 * step), rel=1e-5)


def test_each_period_with_other_loads_has_its_own_curve():
    coarse = {"segments": 1, "curve_samples": 1, "periods": 2, "max_purchase": 5}
    assert len(set(RealTimeMarket(read(**coarse)).curves().values())) == 1
    varying = read(**coarse, **{"buses.2.active_load": "heat_load"})
    first, second = RealTimeMarket(varying).curves().values()
    assert first.prices[0] < second.prices[0]


def test_a_relaxation_that_is_not_exact_is_never_called_solved():
    must_run = {"generators.substation.p_min": 2, "max_purchase": 0, "hubs": 1}
    findings = STUDY.run(Request(settings=must_run | {"curve_samples": 1, "segments": 1}))
    assert (findings.status, findings.certified) == ("failed", False)
    assert "not exact" in findings.message


def test_a_range_that_the_feeder_cannot_serve_names_the_setting():
    with pytest.raises(eq.InputError, match=r"max_purchase.*40 MW in period 1"):
        RealTimeMarket(read(max_purchase=40, segments=1, curve_samples=1)).curves()
