# %% [markdown]
# # 5. Stackelberg and strategic bidding
#
# An `eq.Leader` moves first, and knows how every other agent will respond. Take two firms with a
# cost of 2, who face the price $10 - x - y$. The leader solves the bilevel problem
#
# $$\max_{x \ge 0} \; (8 - x - y) \, x \quad \text{subject to} \quad
# y \in \operatorname{argmax}_{y \ge 0} \; (8 - x - y) \, y.$$
#
# eqlib replaces the follower's problem by its KKT conditions, which makes an MPEC.

# %%
from math import isclose

import matplotlib.pyplot as plt
import pyomo.environ as pyo

import eqlib as eq

duopoly = pyo.ConcreteModel()
duopoly.first, duopoly.second = eq.Leader(), eq.Agent()
x = duopoly.first.output = pyo.Var(bounds=(0, None))
y = duopoly.second.output = pyo.Var(bounds=(0, None))
duopoly.first.profit = pyo.Objective(expr=(10 - x - y - 2) * x, sense=pyo.maximize)
duopoly.second.profit = pyo.Objective(expr=(10 - x - y - 2) * y, sense=pyo.maximize)

# %% [markdown]
# The follower's best response is $y = (8 - x) / 2$. The leader earns $x (8 - x) / 2$, and picks 4.

# %%
assert eq.solve(duopoly).solved
assert isclose(x.value, 4, rel_tol=1e-6) and isclose(y.value, 2, rel_tol=1e-6)

# %% [markdown]
# In a power market the follower is the operator, who buys 100 MW from the lowest offers. The price
# is the dual of its balance. Our plant can supply it all at a cost of 10, and picks its offer.

# %%
RIVALS, DEMAND, COST = {20: 40, 35: 30, 50: 60}, 100, 10  # {offer: MW}

m = pyo.ConcreteModel()
m.plant, m.operator = eq.Leader(), eq.Agent()
offer = m.plant.offer = pyo.Var(bounds=(0, 60))
ours = m.operator.ours = pyo.Var(bounds=(0, DEMAND))
theirs = m.operator.theirs = pyo.Var(list(RIVALS), bounds=lambda _, k: (0, RIVALS[k]))
m.operator.balance = pyo.Constraint(expr=ours + sum(theirs.values()) == DEMAND)
m.operator.cost = pyo.Objective(expr=offer * ours + sum(k * theirs[k] for k in RIVALS))
price = eq.dual(m.operator.balance)
m.plant.profit = pyo.Objective(expr=(price - COST) * ours, sense=pyo.maximize)

result = eq.solve(m)
print(result)

# %% [markdown]
# The best offer just matches a rival's. Offering 20, 35 or 50 sells 100, 60 or 30 MW, and earns
# 1,000, 1,500 or 1,200. The tie at 35 goes to the leader (the *optimistic* solution), which stands
# for offering a cent less. Profit has three peaks, so a local search could stop on the wrong one.
# This answer is proved global.

# %%
assert isclose(offer.value, 35, rel_tol=1e-6)
assert isclose(result.objective(m.plant), 1500, rel_tol=1e-6)

eq.plots.leader_profit(result, offer)
plt.show()
