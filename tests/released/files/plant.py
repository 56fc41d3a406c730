"""The model of the sweeps that the releases stored from Python. Their digests cover this code."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo

import eqlib as eq

DEMAND = pd.Series(np.array([60.0, 100.0]))


def build(cost):
    m = pyo.ConcreteModel()
    m.power, m.plant = eq.Market(), eq.Agent()
    m.plant.q = pyo.Var(bounds=(0, None))
    m.plant.profit = pyo.Objective(expr=(m.power.price - cost) * m.plant.q, sense=pyo.maximize)
    m.power.clears(supply=m.plant.q, demand=float(DEMAND[1]) - m.power.price)
    return m
