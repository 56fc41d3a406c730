# %% [markdown]
# # 6. Several leaders: many equilibria, or none
#
# Two sellers make offers into one auction, and both are leaders. Demand is 100 MW, and neither can
# meet it alone. Offers are capped at 30. Each seller solves an MPEC, given the other's offer, so
# the game is an EPEC. `eq.equilibria` solves it from several starts.

# %%
from math import isclose

import matplotlib.pyplot as plt
import pyomo.environ as pyo

import eqlib as eq

COST, CAPACITY = {"coal": 10, "gas": 20}, {"coal": 60, "gas": 70}

m = pyo.ConcreteModel()
m.operator, m.seller = eq.Agent(), eq.Leader(list(COST))
sold = m.operator.sold = pyo.Var(list(COST), bounds=lambda _, name: (0, CAPACITY[name]))
m.operator.balance = pyo.Constraint(expr=sum(sold.values()) == 100)
price = eq.dual(m.operator.balance)
for name, seller in m.seller.items():
    seller.offer = pyo.Var(bounds=(0, 30), initialize=COST[name])
    seller.profit = pyo.Objective(expr=(price - COST[name]) * sold[name], sense=pyo.maximize)
m.operator.cost = pyo.Objective(expr=sum(m.seller[name].offer * sold[name] for name in COST))

found = eq.equilibria(m, starts=4, seed=0)
print(found)

# %% [markdown]
# One seller sets the price at the cap and serves the residual demand. The other offers low, and
# sells all it has. Either can take either role, and each prefers the second: coal earns a margin of
# 20 on 60 MW in that role, and on 30 MW in the other.

# %%
assert len(found) == 2
for result, profit in zip(found, (1200, 600), strict=True):
    assert isclose(result.objective(m.seller["coal"]), profit, rel_tol=1e-6)

# %% [markdown]
# A leader's problem is not convex, so there may be no equilibrium at all. In this game of Pang and
# Fukushima, the follower plays $y = \max(0, 1 - x_1 - x_2)$, and the leaders solve
#
# $$\min_{0 \le x_1 \le 1} \; \tfrac12 x_1 + y, \qquad
# \min_{0 \le x_2 \le 1} \; -\tfrac12 x_2 - y.$$

# %%
chase = pyo.ConcreteModel()
chase.first, chase.second, chase.follower = eq.Leader(), eq.Leader(), eq.Agent()
x1 = chase.first.x = pyo.Var(bounds=(0, 1))
x2 = chase.second.x = pyo.Var(bounds=(0, 1))
y = chase.follower.y = pyo.Var(bounds=(0, None))
chase.first.cost = pyo.Objective(expr=x1 / 2 + y)
chase.second.cost = pyo.Objective(expr=-x2 / 2 - y)
chase.follower.cost = pyo.Objective(expr=y**2 / 2 + (x1 + x2 - 1) * y)

result = eq.solve(chase)
print(result.message)
assert result.status == "cycled"

# %% [markdown]
# The first leader's best response is $1 - x_2$. The second's is 0 for $x_1$ below a half, and 1
# above it. The two never meet, so the best responses cycle round the corners of the square.

# %%
eq.plots.reaction_curves(result, x1, x2)
point = {}
for turn in (*result.cycle, *result.cycle):
    before, point = point, point | turn.decision
    if len(before) == 2:
        ends = [(at["first.x"], at["second.x"]) for at in (point, before)]
        plt.annotate("", *ends, arrowprops={"arrowstyle": "->", "shrinkA": 15, "shrinkB": 15})
plt.margins(0.1)
plt.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2)
plt.show()
