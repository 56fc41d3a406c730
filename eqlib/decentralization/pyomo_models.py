"""Restates a Pyomo planner's model as a game, term by term, so that its Params stay Params."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterator
from contextlib import suppress
from typing import Any

import pyomo.environ as pyo
from pyomo.common.numeric_types import native_types
from pyomo.core.base.component import ActiveComponent
from pyomo.core.base.piecewise import PiecewiseData
from pyomo.core.expr.calculus.diff_with_pyomo import DifferentiationException, reverse_ad
from pyomo.core.expr.visitor import ExpressionReplacementVisitor
from pyomo.repn import generate_standard_repn

from eqlib.decentralization import arguments
from eqlib.decentralization.answers import multipliers
from eqlib.decentralization.components import (
    add_agents,
    add_growing,
    add_market,
    add_named,
    add_profit,
    supply_sign,
)
from eqlib.decentralization.terms import by_owner, variables_in
from eqlib.declare.agents import AgentData, LeaderData
from eqlib.declare.duals import dual
from eqlib.declare.market import Market
from eqlib.errors import InputError, ModelError

_READ = (pyo.Block, pyo.Constraint, pyo.Objective, pyo.SOSConstraint, pyo.Suffix)


class PyomoSplit:
    """Fills `game`. It knows the original's components by their place, and does not keep them."""

    def __init__(
        self,
        game: Any,
        model: Any,
        markets: list[Any],
        owners: arguments.Owners,
        leaders: Collection[Any],
        weights: Any,
    ) -> None:
        builder = _Builder(game, model, owners, leaders)
        builder.add_markets(markets, weights)
        builder.add_constraints()
        builder.add_objectives()
        self._sense, self._names = builder.sense, _outline(model)
        self._variables = [builder.copies[id(v)] for v in _members(model, pyo.Var)]
        self._rows = [builder.copies.get(id(row)) for row in _members(model, pyo.Constraint)]
        self._payments = [builder.payments.get(id(row)) for row in _members(model, pyo.Constraint)]

    def write_back(self, answer: Any, model: Any) -> None:
        if not hasattr(model, "block_data_objects") or _outline(model) != self._names:
            raise InputError("The game was not made from this model, or the model has changed.")
        suffix = model.component("dual")
        if suffix is not None and suffix.ctype is not pyo.Suffix:
            raise InputError("The model's component 'dual' is no Suffix, so it cannot take duals.")
        answer.load()
        for original, copy in zip(_members(model, pyo.Var), self._variables, strict=True):
            if not original.fixed:
                original.set_value(copy.value, skip_validation=True)
        if suffix is None:
            vars(model).pop("dual", None)  # oemof.solph leaves None there.
            suffix = model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        suffix.clear()
        rows, gains = _members(model, pyo.Constraint), multipliers(answer, self._rows)
        for row, gain, payment in zip(rows, gains, self._payments, strict=True):
            cost = -gain if payment is None else pyo.value(payment, exception=False)
            if cost is not None and not math.isnan(cost):
                suffix[row] = self._sense * cost + 0.0


def _blocks(block: Any) -> Iterator[Any]:
    """Active or not. A Piecewise is restated as a whole, and so is not entered."""
    yield block
    for family in block.component_objects(descend_into=False):
        for inner in family.values() if _holds_blocks(family) else ():
            if not isinstance(inner, PiecewiseData):
                yield from _blocks(inner)


def _holds_blocks(family: Any) -> bool:
    return isinstance(family, pyo.Block) and not family.is_reference()


def _families(model: Any, kind: Any) -> Iterator[Any]:
    for block in _blocks(model):
        families = block.component_objects(kind, descend_into=False)
        yield from (family for family in families if not family.is_reference())


def _members(model: Any, kind: Any) -> Iterator[Any]:
    return (member for family in _families(model, kind) for member in family.values())


def _outline(model: Any) -> list[tuple[str, int]]:
    kinds = (pyo.Var, pyo.Constraint)
    return [(family.name, len(family)) for kind in kinds for family in _families(model, kind)]


class _Builder:
    def __init__(
        self, game: Any, model: Any, owners: arguments.Owners, leaders: Collection[Any]
    ) -> None:
        self.game, self.model, self._owners = game, model, owners
        # By the id of an original: its copy, and for a market's row what a unit is paid.
        self.copies: dict[int, Any] = {}
        self.payments: dict[int, Any] = {}
        self._owner: dict[int, Any] = {}  # By the id of a copy.
        self._components: dict[tuple[int, int], Any] = {}
        self._revenues: dict[Any, list[Any]] = defaultdict(list)
        self._visitor = ExpressionReplacementVisitor(self.copies)
        objective = self._checked_objective()
        variables = list(_members(model, pyo.Var))
        names = list(map(owners.of, variables))
        named = dict.fromkeys(name for name in names if name is not None)
        self._check_owners(variables, names)
        self._agents = add_agents(game, named, leaders)
        self._add_parameters()
        for variable, name in zip(variables, names, strict=True):
            self._add_variable(variable, name)
        for expression in _members(model, pyo.Expression):
            if expression.expr is not None:
                self._copy(game, expression, pyo.Expression).expr = self._restated(expression.expr)
        self.sense = 1.0 if objective.is_minimizing() else -1.0
        self._cost = self.sense * self._restated(objective.expr)

    def _active(self, kind: Any) -> Iterator[Any]:
        members = self.model.component_data_objects(kind, active=True)
        return (one for one in members if not isinstance(one.parent_block(), PiecewiseData))

    def _checked_objective(self) -> Any:
        if not self.model.parent_component().is_constructed():
            raise ModelError("The model is abstract. Pass model.create_instance(...) instead.")
        for block in self.model.block_data_objects(active=True):
            if isinstance(block, AgentData | Market):
                raise ModelError(f"'{block.name}' is an agent or a market: this is a game already.")
            for one in block.component_objects(active=True, descend_into=False):
                if isinstance(one, ActiveComponent) and one.ctype not in _READ:
                    raise ModelError(
                        f"'{one.name}' is a {one.ctype.__name__}. Transform it into ordinary "
                        "constraints first."
                    )
        objectives = list(self._active(pyo.Objective))
        if len(objectives) != 1:
            raise ModelError(f"The model has {len(objectives)} active objectives, and needs one.")
        return objectives[0]

    def _check_owners(self, variables: list[Any], names: list[Any]) -> None:
        """One that is fixed or unused needs none."""
        owned = {id(one) for one, name in zip(variables, names, strict=True) if name is not None}
        rows = (*self._active(pyo.Objective), *self._active(pyo.Constraint))
        used = {id(one): one for row in rows for one in variables_in(row.expr)}
        if loose := [one for key, one in used.items() if key not in owned and not one.fixed]:
            raise self._owners.missing(loose)

    def _restated(self, node: Any) -> Any:
        return node if node.__class__ in native_types else self._visitor.walk_expression(node)

    def _mirror(self, root: Any, block: Any) -> Any:
        """The block that stands under `root` as the given one does under the original."""
        if block is self.model:
            return root
        family = block.parent_component()
        if (key := (id(root), id(family))) not in self._components:
            made = pyo.Block(pyo.Any) if family.is_indexed() else pyo.Block()
            parent = self._mirror(root, family.parent_block())
            self._components[key] = add_named(parent, family.local_name, made)
        return self._components[key][block.index()]

    def _copy(self, root: Any, member: Any, kind: Any) -> Any:
        """An empty member under `root`, with the given one's name and index."""
        family = member.parent_component()
        if not family.is_indexed():
            return add_named(self._mirror(root, family.parent_block()), family.local_name, kind())
        if (key := (id(root), id(family))) not in self._components:
            parent = self._mirror(root, family.parent_block())
            self._components[key] = add_growing(parent, family.local_name, kind)
        made = self._components[key]
        copy = made._data[member.index()] = made._ComponentDataClass(component=made)
        copy._index = member.index()
        return copy

    def _add_parameters(self) -> None:
        for family in (one for one in _families(self.model, pyo.Param) if one.mutable):
            sets = [family.index_set()] if family.is_indexed() else []
            sets = [pyo.SetOf(list(one)) if one.isfinite() else pyo.Any for one in sets]
            made = pyo.Param(*sets, mutable=True, within=pyo.Any)
            add_named(self._mirror(self.game, family.parent_block()), family.local_name, made)
            for index in list(family) if family.is_indexed() else [None]:
                self.copies[id(family[index])] = copy = made[index]
                if (value := family[index](exception=False)) is not None:
                    copy.set_value(value)

    def _add_variable(self, variable: Any, name: Any) -> None:
        copy = self._copy(self._agents.get(name, self.game), variable, pyo.Var)
        self.copies[id(variable)], self._owner[id(copy)] = copy, name
        copy._domain, copy._value, copy._fixed = variable.domain, variable.value, variable.fixed
        copy._lb, copy._ub = self._restated(variable._lb), self._restated(variable._ub)

    def _holders(self, variables: Any) -> set[Any]:
        return {self._owner.get(id(one)) for one in variables if not one.fixed}

    def _market_rows(self, markets: list[Any]) -> dict[Any, list[Any]]:
        """By the constraint that they are members of."""
        active = {id(row): row for row in self._active(pyo.Constraint)}
        rows: dict[Any, dict[int, Any]] = defaultdict(dict)
        for market in markets:
            found = self.model.find_component(market) if isinstance(market, str) else market
            is_constraint = getattr(found, "ctype", None) is pyo.Constraint
            members = (found.values() if found.is_indexed() else [found]) if is_constraint else []
            if is_constraint and found.is_indexed() and not len(found):
                raise arguments.idle_market(found.name)
            if not (members := [row for row in members if id(row) in active]):
                known = dict.fromkeys(row.parent_component() for row in active.values())
                raise arguments.unknown_market(arguments.name_of(market), [k.name for k in known])
            for row in members:
                rows[row.parent_component()][id(row)] = row
        return {family: list(members.values()) for family, members in rows.items()}

    def add_markets(self, markets: list[Any], weights: Any) -> None:
        families = self._market_rows(markets)
        costs = _marginal_costs(self._cost)
        for family, rows in families.items():
            given = arguments.weights_of(weights, family.name, [one.name for one in families])
            self._add_market(family, rows, given, costs)

    def _add_market(self, family: Any, rows: list[Any], weights: Any, costs: Any) -> None:
        sides = [self._sides(row) for row in rows]
        if not any(self._holders(variables_in(body)) for body, _ in sides):
            raise arguments.idle_market(family.name)
        as_equation = _supply_sign([one for k, one in enumerate(sides) if rows[k].equality], costs)
        signs = [as_equation if r.equality else 1.0 if r.has_lb() else -1.0 for r in rows]
        supply, demand = (
            {r.index(): s * side[k] for r, s, side in zip(rows, signs, sides, strict=True)}
            for k in (0, 1)
        )
        block = self._mirror(self.game, family.parent_block())
        market = add_market(block, family.local_name, supply, demand)
        for row, sign in zip(rows, signs, strict=True):
            index = row.index()
            price = market.price[index]
            price.setlb(None if row.equality else 0)  # A surplus is free.
            payment = self._restated(arguments.weight_at(weights, family.name, index)) * price
            self.payments[id(row)] = sign * payment
            for name, sold in by_owner(supply[index], self._owner, f"'{row.name}'").items():
                self._revenues[name].append(payment * sold)

    def _sides(self, row: Any) -> tuple[Any, Any]:
        """The body and the limit of a market's row."""
        if row.has_lb() == row.has_ub() and not (row.equality and row.has_lb()):
            raise ModelError(
                f"The market '{row.name}' must be an equation, or have exactly one limit."
            )
        body, limit = map(self._restated, (row.body, row.lower if row.has_lb() else row.upper))
        if not self._holders(variables_in(body)) and row.slack() < -1e-9 * (1 + abs(row())):
            raise arguments.idle_market(row.name)
        return body, limit

    def add_constraints(self) -> None:
        for row in (row for row in self._active(pyo.Constraint) if id(row) not in self.payments):
            relation = self._restated(row.expr)
            holders = self._holders(variables_in(relation))
            home = self._agents[next(iter(holders))] if len(holders) == 1 else self.game
            copy = self.copies[id(row)] = self._copy(home, row, pyo.Constraint)
            copy.set_value(relation)
            leaders = [name for name in holders if isinstance(self._agents[name], LeaderData)]
            # The multiplier reaches the followers by itself. Without one of them, there is none.
            if 0 < len(leaders) < len(holders):
                uses = by_owner(copy.body, self._owner, f"the shared constraint '{row.name}'")
                for name in leaders:
                    self._revenues[name].append(-dual(copy) * uses[name])
        for special in self._active(pyo.SOSConstraint):
            self._add_special_set(special)
        for block in self.model.block_data_objects(active=True):
            if isinstance(block, PiecewiseData):
                self._add_piecewise(block)

    def _add_whole(self, original: Any, variables: Any, made: Any) -> None:
        """For what cannot be shared."""
        if loose := [v for v in variables if self._owner[id(self.copies[id(v)])] is None]:
            raise self._owners.missing(loose)
        owners = list(dict.fromkeys(self._owner[id(self.copies[id(v)])] for v in variables))
        if len(owners) > 1:
            raise arguments.joined_term(f"'{original.name}'", [v.name for v in variables], owners)
        block = self._mirror(self._agents[owners[0]], original.parent_block())
        add_named(block, original.local_name, made)

    def _add_special_set(self, special: Any) -> None:
        variables, weights = zip(*special.get_items(), strict=True)
        members = [self.copies[id(variable)] for variable in variables], list(weights)
        made = pyo.SOSConstraint(rule=lambda _: members, sos=special.level)
        self._add_whole(special, variables, made)

    def _add_piecewise(self, block: Any) -> None:
        x, y = block.referenced_variables()
        made = pyo.Piecewise(
            self.copies[id(y)],
            self.copies[id(x)],
            pw_pts=list(map(pyo.value, block._domain_pts)),
            f_rule=list(map(pyo.value, block._range_pts)),
            pw_constr_type=block._bound_type,
            pw_repn=block.parent_component()._pw_rep,
            unbounded_domain_var=block.parent_component()._unbounded_domain_var,
            warn_domain_coverage=False,
            warning_tol=-1.0,
        )
        self._add_whole(block, [x, y], made)

    def add_objectives(self) -> None:
        costs = by_owner(self._cost, self._owner, "the objective")
        for name, agent in self._agents.items():
            add_profit(agent, sum(self._revenues[name]), costs.get(name, 0.0))


def _marginal_costs(cost: Any) -> dict[int, float]:
    """By the id of each variable. Curved terms count at some point within the bounds."""
    form = generate_standard_repn(cost, quadratic=False)
    slopes = dict(zip(map(id, form.linear_vars), form.linear_coefs, strict=True))
    curved = [(variable, variable.value) for variable in form.nonlinear_vars]
    for variable, _ in curved:
        low = min(variable.ub or 0, 0) - 1 if variable.lb is None else variable.lb
        high = math.inf if variable.ub is None else variable.ub
        variable.set_value(low + min(1, (high - low) / 2), skip_validation=True)
    with suppress(ArithmeticError, ValueError, TypeError, DifferentiationException):
        gradient = reverse_ad(form.nonlinear_expr) if curved else {}
        for variable, _ in curved:
            slopes[id(variable)] = slopes.get(id(variable), 0.0) + float(gradient[variable])
    for variable, value in curved:
        variable.set_value(value, skip_validation=True)
    return slopes


def _supply_sign(sides: list[tuple[Any, Any]], costs: dict[int, float]) -> float:
    """A fixed Var is as often a supply as a demand, so a row with one shows no demand."""
    demand, costed = 0.0, []
    for body, limit in sides:
        form = generate_standard_repn(body - limit, quadratic=False)
        demand -= 0 if any(one.fixed for one in variables_in(body)) else form.constant
        pairs = zip(form.linear_coefs, form.linear_vars, strict=True)
        costed += [(factor, costs.get(id(variable), 0.0)) for factor, variable in pairs]
    return supply_sign(demand, costed)
