"""PyPSA networks for tests, and what PyPSA itself makes of them."""

import numpy as np
import pandas as pd
import pypsa
import scipy.sparse as sp
from scipy.optimize import LinearConstraint, milp


def optimised(network, **options):
    """None if PyPSA finds it infeasible."""
    other, has_periods = network.copy(), bool(len(network.investment_periods))
    options |= {"multi_investment_periods": has_periods, "log_to_console": False}
    condition = other.optimize(io_api="direct", mip_rel_gap=0, **options)[1]
    assert condition in ("optimal", "infeasible")
    return other if condition == "optimal" else None


def gain_from_trading(solved, prices):
    """What PyPSA's planner would save if it could also trade 1 MW anywhere at `prices`.

    They are optimal duals exactly if that is nothing. They are in the unit of `marginal_price`.
    """
    weights = solved.snapshot_weightings.objective
    if len(solved.investment_periods):
        weights = weights.mul(solved.investment_period_weightings.objective, level=0)
    paid, matrices, duals = prices.mul(weights, axis=0), solved.model.matrices, {}
    for name, rows in solved.model.constraints.items():
        if name.endswith("nodal_balance"):
            dimensions = [k for k in ("scenario", "name") if k in rows.labels.dims]
            labels = rows.labels.transpose("snapshot", *dimensions)
            columns = labels.isel(snapshot=0).to_series().index
            duals |= zip(labels.values.ravel(), paid[columns].to_numpy().ravel(), strict=True)
    rows = np.flatnonzero(np.isin(matrices.clabels, list(duals)))
    trades, ones = sp.eye_array(len(matrices.b), format="csc")[:, rows], np.ones(len(rows))
    lower = np.where(matrices.sense == "<", -np.inf, matrices.b)
    upper = np.where(matrices.sense == ">", np.inf, matrices.b)
    best = milp(
        np.r_[matrices.c, [duals[label] for label in matrices.clabels[rows]]],
        bounds=(np.r_[matrices.lb, -ones], np.r_[matrices.ub, ones]),
        constraints=LinearConstraint(sp.hstack([matrices.A, trades]), lower, upper),
    )
    return solved.objective - best.fun


def small():
    n = pypsa.Network()
    n.set_snapshots(range(2))
    n.add("Bus", "town")
    n.add("Generator", ["coal 1", "peaker"], bus="town", p_nom=100, marginal_cost=[20, 70])
    n.add("Load", "homes", bus="town", p_set=[60, 130])
    return n


def random_network(seed):
    """It has everything that tables can hold, with random sizes, weights and investments."""
    rng, n, hours = np.random.default_rng(seed), pypsa.Network(), 5
    n.set_snapshots(pd.date_range("2030-01-01", periods=hours, freq="h"))
    for column, weights in zip(
        n.snapshot_weightings, rng.uniform(0.5, 3, (hours, 3)).T, strict=True
    ):
        n.snapshot_weightings[column] = weights
    uniform, coin = rng.uniform, lambda: bool(rng.integers(2))

    def shape(low, high):
        return pd.Series(uniform(low, high, hours), n.snapshots) if coin() else uniform(low, high)

    def sometimes(value):
        return pd.Series([value if k == 2 else np.nan for k in range(hours)], n.snapshots)

    def size(letter, typical):
        name = f"{letter}_nom"
        limits = {f"{name}_min": 0.3 * typical, f"{name}_max": rng.choice([3 * typical, np.inf])}
        chosen = {name: typical * uniform(0.6, 1.4), f"{name}_extendable": coin()}
        return chosen | limits | {"capital_cost": uniform(5, 60), "fom_cost": uniform(0, 3)}

    n.add("Carrier", ["coal", "gas"], co2_emissions=[0.34, 0.2])
    n.add("Bus", ["a", "b", "c"], v_nom=380)
    n.add("Bus", "d", v_nom=220)
    n.add("Bus", ["p", "q", "r"], v_nom=200, carrier="DC")
    n.add("Bus", ["gas", "heat"], carrier=["gas", "heat"])
    for name, (a, b) in enumerate(["ab", "bc", "ca", "ba", "pq", "qr", "rp"]):
        impedance = {
            "x": uniform(5, 30),
            "r": uniform(1, 5),
            "v_ang_max": rng.choice([0.3, np.inf]),
        }
        n.add("Line", name, bus0=a, bus1=b, s_max_pu=shape(0.6, 1), **impedance, **size("s", 50))
    n.add(
        "Line", "typed", bus0="a", bus1="c", type="Al/St 240/40 4-bundle 380.0", length=80, s_nom=40
    )
    for name, bus in enumerate("ab"):
        winding = {"x": 0.01, "tap_ratio": uniform(0.9, 1.1), "phase_shift": uniform(-0.1, 0.1)}
        n.add("Transformer", name, bus0=bus, bus1="d", **winding, **size("s", 60))
    for bus in ("a", "b", "c", "d", "q", "heat"):
        n.add("Load", bus, bus=bus, p_set=shape(20, 70))
        n.add(
            "Generator",
            f"shed {bus}",
            bus=bus,
            p_nom=1e6,
            sign=1e-3,
            marginal_cost=uniform(0.3, 0.4),
        )
        n.add(
            "Generator",
            f"dump {bus}",
            bus=bus,
            p_nom=np.inf,
            sign=-1,
            marginal_cost=uniform(40, 50),
        )
    n.add("Generator", "wind", bus="r", p_max_pu=shape(0.1, 1), marginal_cost=0.1, **size("p", 90))
    ramps = {"ramp_limit_up": shape(0.05, 0.3), "ramp_limit_down": uniform(0.05, 0.3)}
    burning = {"carrier": "coal", "efficiency": shape(0.3, 0.45), "marginal_cost": shape(15, 40)}
    n.add("Generator", "coal", bus="a", p_min_pu=0.1, **ramps, **burning, **size("p", 120))
    limited = {"e_sum_max": 200, "e_sum_min": 20, "p_set": sometimes(7.0)}
    n.add("Generator", "hydro", bus="c", marginal_cost=2, **limited, **size("p", 60))
    n.add("Generator", "retired", bus="c", p_nom=500, active=False)
    n.add("Generator", "well", bus="gas", p_nom=150, marginal_cost=shape(10, 30), carrier="gas")
    n.add("Link", "converter", bus0="p", bus1="b", p_min_pu=-1, **size("p", 50))
    products = {"efficiency": shape(0.3, 0.4), "bus2": "heat", "efficiency2": shape(0.3, 0.5)}
    n.add(
        "Link", "chp", bus0="gas", bus1="d", marginal_cost=1, **products, **ramps, **size("p", 90)
    )
    n.add(
        "StorageUnit",
        "reservoir",
        bus="b",
        max_hours=3,
        efficiency_store=uniform(0.7, 1),
        efficiency_dispatch=shape(0.8, 1),
        standing_loss=0.02,
        inflow=shape(0, 40),
        spill_cost=0.5,
        marginal_cost=1,
        marginal_cost_storage=0.05,
        cyclic_state_of_charge=coin(),
        state_of_charge_initial=10,
        state_of_charge_set=sometimes(12.0),
        **size("p", 25),
    )
    levels = {"e_initial": 30, "e_cyclic": coin(), "e_min_pu": shape(0, 0.1), "standing_loss": 0.01}
    n.add(
        "Store", "reservoir", bus="gas", carrier="gas", marginal_cost=2, **levels, **size("e", 80)
    )
    n.add("GlobalConstraint", "cap", sense=rng.choice(["<=", "=="]), constant=uniform(500, 700))
    return n


def own_constraints(n, snapshots):
    """Coal may make at most what the well gives, and a new variable buys its way out of that."""
    p, bought = n.model["Generator-p"], n.model.add_variables(0, 30, name="reserve")
    assert len(snapshots) == len(n.snapshots)
    excess = p.sel(name="coal").sum() - p.sel(name="well").sum() - bought
    n.model.add_constraints(excess <= 0, name="mix")
    n.model.objective += 3 * bought


def network_of_any_kind(seed):
    """A random network with what only PyPSA's own equations hold, and its options.

    Seeds go in turn through one period, investment periods, scenarios, and scenarios under risk.
    """
    n, rng, options = random_network(seed), np.random.default_rng([seed, 1]), {}
    uniform, coin = rng.uniform, lambda: bool(rng.integers(2))
    n.add("Carrier", "AC")
    n.lines["length"] = uniform(20, 90, len(n.lines))
    n.add(
        "Line", "unbuilt", bus0="b", bus1="c", type=n.lines.type["typed"], length=9, num_parallel=0
    )
    delay = {"delay": int(rng.integers(1, 4)), "cyclic_delay": coin()}
    n.add("Link", "ship", bus0="gas", bus1="heat", p_nom=25, efficiency=0.9, **delay)
    n.add(
        "Link", "hub", bus0="gas", bus1="a", bus5="heat", efficiency=0.3, efficiency5=0.4, p_nom=9
    )
    n.add("Process", "chp", bus0="d", bus1="heat", rate1=uniform(2, 3), p_nom=8, marginal_cost=1)
    n.add("Store", "sink", bus="c", sign=-1, e_nom=10)
    n.generators.loc["coal", "p_init"] = 0.2 * n.generators.p_nom["coal"]
    if coin():
        n.transformers.loc["0", ["phase_shift_min", "phase_shift_max"]] = -0.2, 0.2
    n.add("Generator", "solar", bus="c", carrier="sun", p_nom_extendable=True, capital_cost=9)
    for kind, carrier, limit in (
        ("operational_limit", "gas", uniform(500, 900)),
        ("transmission_volume_expansion_limit", "AC", uniform(2e4, 3e4)),
        ("transmission_expansion_cost_limit", "AC", uniform(2e4, 3e4)),
        ("tech_capacity_expansion_limit", "sun", uniform(10, 40)),
    ):
        n.add(
            "GlobalConstraint",
            kind,
            type=kind,
            carrier_attribute=carrier,
            sense="<=",
            constant=limit,
        )
    n.global_constraints.loc["cap", "sense"] = "<="
    if seed % 4 == 0:
        n.add("Generator", "steps", bus="b", p_nom=40, marginal_cost={0: 5, 0.5: 5, 1: 60})
    elif seed % 4 == 1:
        n.investment_periods = [2030, 2040]
        n.investment_period_weightings["objective"] = uniform(2, 9, 2)
        n.global_constraints.loc[["cap", "operational_limit"], "constant"] *= 2
        n.add("Carrier", "new", max_growth=uniform(5, 20))
        later = {"build_year": 2040, "lifetime": 30, "p_nom_extendable": True, "capital_cost": 7}
        n.add("Generator", "later", bus="d", carrier="new", **later)
        n.add("Generator", "earlier", bus="a", p_nom=15, build_year=2000, lifetime=35)
        n.add("Line", "planned", bus0="b", bus1="c", x=20, r=1, s_nom=20, build_year=2040)
    else:
        n.remove("GlobalConstraint", "tech_capacity_expansion_limit")  # PyPSA refuses it here.
        n.set_scenarios({"cheap": (chance := uniform(0.1, 0.9)), "dear": 1 - chance})
        n.generators.loc[("dear", "hydro"), "marginal_cost"] = uniform(50, 90)
        if seed % 4 == 3:
            n.set_risk_preference(alpha=uniform(0.5, 0.9), omega=uniform(0.2, 0.8))
    if coin():
        options["extra_functionality"] = own_constraints
    if seed % 4 < 2 and coin():  # PyPSA approximates losses up to the largest size.
        options["transmission_losses"] = True
        n.remove("Line", "unbuilt")  # Its losses would be infinite.
        for branches in (n.lines, n.transformers):
            branches["s_nom_max"] = branches.s_nom_max.clip(upper=200)
    return n, options
