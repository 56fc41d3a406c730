# %% [markdown]
# # 2. Cournot, from monopoly to many firms
#
# A large firm knows that selling more lowers the price. With the inverse demand $p = 100 - 2 Q$
# and a marginal cost of 10, firm $i$'s first-order condition is
#
# $$p - 2 q_i = 10.$$
#
# `anticipate` adds the term $-2 q_i$. The objective stays that of a price taker.

# %%
from math import isclose

import matplotlib.pyplot as plt
import pyomo.environ as pyo

import eqlib as eq

CHOKE_PRICE, SLOPE, COST = 100, 2, 10


def cournot(firms):
    m = pyo.ConcreteModel()
    m.power = eq.Market()
    price = m.power.price

    m.firm = eq.Agent(range(firms))
    for firm in m.firm.values():
        firm.output = pyo.Var(bounds=(0, None))
        firm.profit = pyo.Objective(expr=(price - COST) * firm.output, sense=pyo.maximize)

    m.town = eq.Agent()
    d = m.town.demand = pyo.Var(bounds=(0, None))
    value = CHOKE_PRICE * d - SLOPE / 2 * d**2
    m.town.surplus = pyo.Objective(expr=value - price * d, sense=pyo.maximize)

    m.power.clears(supply=sum(firm.output for firm in m.firm.values()), demand=d)
    m.power.anticipate(m.firm, SLOPE)
    return m


# %% [markdown]
# With $n$ equal firms the markup is $p - 10 = 90 / (n + 1)$, and the deadweight loss is the share
# $1 / (n + 1)^2$ of the planner's welfare.

# %%
for n in range(1, 11):
    m = cournot(n)
    assert eq.solve(m).solved
    assert isclose(m.power.price.value, COST + (CHOKE_PRICE - COST) / (n + 1))

m = cournot(2)
check = eq.cross_check(m)
print(check)
assert isclose(check.welfare_gap / check.planner_welfare, 1 / 9, rel_tol=1e-6)

# %% [markdown]
# With two firms, each one's best response to the other's output $q_j$ is $(45 - q_j) / 2$. The two
# cross at 15. The market then stops short of the point where marginal value meets marginal cost.

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4.2), layout="constrained")
eq.plots.reaction_curves(m, m.firm[0].output, m.firm[1].output, ax=left)
eq.plots.supply_and_demand(m, m.power, ax=right)
plt.show()
