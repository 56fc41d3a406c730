# %% [markdown]
# # 1. A competitive market, and the welfare theorem
#
# A plant chooses its output $q$, and a town its demand $d$. Each takes the price $p$ as given:
#
# $$\max_{0 \le q \le 80} \; p q - 10 q - \tfrac12 q^2, \qquad
# \max_{d \ge 0} \; 100 d - d^2 - p d.$$
#
# Nobody chooses the price: it is whatever makes $q = d$. In eqlib each problem is an `eq.Agent`,
# which owns the variables declared on it, and the price belongs to an `eq.Market`.

# %%
from math import isclose

import matplotlib.pyplot as plt
import pyomo.environ as pyo

import eqlib as eq

m = pyo.ConcreteModel()
m.power = eq.Market()
price = m.power.price

m.plant = eq.Agent()
q = m.plant.output = pyo.Var(bounds=(0, 80))
m.plant.profit = pyo.Objective(expr=price * q - 10 * q - 0.5 * q**2, sense=pyo.maximize)

m.town = eq.Agent()
d = m.town.demand = pyo.Var(bounds=(0, None))
m.town.surplus = pyo.Objective(expr=100 * d - d**2 - price * d, sense=pyo.maximize)

m.power.clears(supply=q, demand=d)

# %% [markdown]
# The KKT conditions say that the plant produces until its marginal cost $10 + q$ reaches the price,
# and the town buys until its marginal value $100 - 2 d$ falls to it. So $q = d = 30$ and $p = 40$.
# `eq.solve` derives these conditions, solves them, and checks that neither agent can do better.

# %%
result = eq.solve(m)
print(result)
assert result.solved
assert isclose(q.value, 30) and isclose(price.value, 40)

# %% [markdown]
# The first welfare theorem says that a planner who ran both could do no better. Welfare is the
# triangle between the two curves: 90 high and 30 wide.

# %%
check = eq.cross_check(m)
print(check)
assert check.agrees and isclose(check.welfare, 90 * 30 / 2)

# %%
eq.plots.supply_and_demand(result, m.power)
plt.show()
