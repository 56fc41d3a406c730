# %% [markdown]
# # 9. When prices must be random
#
# Two sellers have 6 units each, and no costs. Demand is $12 - p$, and buyers go to the cheaper
# seller first. Each seller wants to undercut the other, until the price is so low that it would
# rather serve what is left at a high one. So no pair of prices is an equilibrium. With
# `mixed=True`, each seller may draw its price at random.

# %%
from math import isclose

import matplotlib.pyplot as plt
import numpy as np
import pyomo.environ as pyo

import eqlib as eq

m = pyo.ConcreteModel()
m.seller, m.buyer = eq.Leader([1, 2]), eq.Agent()
bought = m.buyer.bought = pyo.Var([1, 2], bounds=(0, 6))
for k, seller in m.seller.items():
    seller.price = pyo.Var(bounds=(0, 3), initialize=3)
    seller.revenue = pyo.Objective(expr=seller.price * bought[k], sense=pyo.maximize)
total = bought[1] + bought[2]
paid = sum(seller.revenue.expr for seller in m.seller.values())
m.buyer.surplus = pyo.Objective(expr=12 * total - total**2 / 2 - paid, sense=pyo.maximize)

result = eq.solve(m, mixed=True, gap=0.12)
print(result)

# %% [markdown]
# The dearer seller sells $6 - p$, which earns most at $p = 3$: a sure 9. In equilibrium every price
# that is played must earn the same. If the rival's price is below $p$ with the probability $F(p)$,
#
# $$p \, \big(6 \, (1 - F(p)) + (6 - p) \, F(p)\big) = 9, \qquad \text{so} \quad
# F(p) = \frac{6 - 9 / p}{p} \quad \text{from } p = 1.5 \text{ to } 3 .$$
#
# eqlib plays finitely many prices. A smaller `gap` gives more of them, and takes longer.

# %%
assert isclose(result.objective(m.seller[1]), 9, rel_tol=0.12)
ax = eq.plots.mixed_strategies(result)
p = np.linspace(1.5, 3)
ax.plot(p, (6 - 9 / p) / p, color="black", linewidth=1, label="exact")
ax.set_xlabel("price")
ax.legend()
plt.show()

# %% [markdown]
# A game may also have too many equilibria. Each of two firms may build one plant, and there is room
# for only one. `select` finds the best and the worst equilibrium, and proves them so.

# %%
entry, cost = pyo.ConcreteModel(), {"modern": 2, "old": 5}
entry.firm = eq.Agent(list(cost))
for firm in entry.firm.values():
    firm.builds = pyo.Var(domain=pyo.Binary)
margin = 16 - 8 * sum(firm.builds for firm in entry.firm.values())
for name, firm in entry.firm.items():
    firm.profit = pyo.Objective(expr=(margin - cost[name]) * firm.builds, sense=pyo.maximize)

for select, builder in (("welfare", "modern"), ("worst", "old")):
    assert eq.solve(entry, select=select).bound == 8 - cost[builder]
    assert entry.firm[builder].builds.value == 1
