# %% [markdown]
# # 8. Add your own agent to a study
#
# A study's model is an ordinary Pyomo model. Here an electrolyser joins the multi-energy market on
# a windy day, beside the wind farm. Its hydrogen is worth 16 for the first MWh of power in an hour,
# and 0.4 less for each further one.

# %%
import matplotlib.pyplot as plt
import pyomo.environ as pyo

import eqlib as eq
from eqmodels.studies import multi_energy

BUS, CAPACITY, VALUE, DECLINE = "b2", 30, 16, 0.4

m = multi_energy.build("high-wind", gas_flow="linear")
before = eq.solve(m)[m.power_market.price][BUS]

# %% [markdown]
# The agent is declared like any other, and `buy` adds its demand to the market and
# returns its bill.

# %%
m.electrolyser = eq.Agent()
intake = m.electrolyser.intake = pyo.Var(m.periods, bounds=(0, CAPACITY))
bill = m.power_market.buy({(BUS, t): intake[t] for t in m.periods})
value = sum((VALUE - DECLINE / 2 * intake[t]) * intake[t] for t in m.periods)
m.electrolyser.profit = pyo.Objective(expr=value - bill, sense=pyo.maximize)

result = eq.solve(m)
check = eq.cross_check(result)
print(result.certificate, check, sep="\n")
assert result.solved and check.agrees

# %% [markdown]
# As a price taker it buys until its marginal value falls to the price, or it runs flat out.

# %%
price = result[m.power_market.price][BUS]
wanted = ((VALUE - price) / DECLINE).clip(0, CAPACITY)
assert (result[intake] - wanted).abs().max() < 1e-5

# %%
figure, (top, bottom) = plt.subplots(2, sharex=True)
top.step(before.index, before, where="mid", label="without the electrolyser")
top.step(price.index, price, "--", where="mid", label="with it")
top.set_ylabel("power price")
top.legend()
bottom.bar(price.index, result[intake])
bottom.set(xlabel="hour", ylabel="its intake, MW")
plt.show()
