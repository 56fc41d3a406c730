"""Best responses in a game without leaders: each agent solves its own problem as declared."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from eqlib.errors import ModelError
from eqlib.forms.allowance import Allowance
from eqlib.forms.responses import agent_program
from eqlib.game.game import PRICE, Game
from eqlib.game.sizes import small_amounts
from eqlib.methods.epec.players import STRICTER, BestMove, Players, Reply, State
from eqlib.settings import Settings
from eqsolvers.algebra.arrays import Floats, Ints, Mask, floats
from eqsolvers.algebra.problems import Program, Solution, Stop
from eqsolvers.analysis.polish import is_feasible
from eqsolvers.backends import Controls, Feature, Role, has
from eqsolvers.backends.programs import default_solver, solve_program, solver_with
from eqsolvers.mcp.complementarity import BUILTIN
from eqsolvers.search.fixing import fix_and_resolve

# A decision is wanted to many more digits than its cost would show.
_ACCURATE = Controls(accuracy=1e-10, iterations=500)
# Up to this size a QP is solved on its active set, which is exact where a limit only just binds.
_MOST_ACTIVE_SET_COLUMNS = 100


class NashPlayers(Players):
    """Price takers, and agents whose duals are in use, respond with the markets. Others move."""

    def __init__(self, game: Game, settings: Settings) -> None:
        super().__init__(game, settings, _movers(game))
        self._solver = settings.solver

    @property
    def solver(self) -> str:
        if self._solver is None:
            first = np.flatnonzero(self.moving)[:1].tolist()
            problems = (
                agent_program(self.game, agent, self.game.variables.start)[0] for agent in first
            )
            self._solver = next(map(_best_solver, problems), BUILTIN)
        return self._solver

    def reply(self, agent: int, state: State) -> Reply:
        game, columns = self.game, self.columns[agent]
        program, rows = agent_program(self.game, agent, state.x)
        solution = self._solve(program)
        if not solution.converged or solution.x is None:
            stop = (
                Stop.FAILED if solution.stop in (Stop.CONVERGED, Stop.UNBOUNDED) else solution.stop
            )
            return Reply(stop, message=f"{solution.solver}: {solution.message or solution.stop}")
        x, duals = state.x.copy(), state.duals.copy()
        x[columns] = np.clip(solution.x, program.lower, program.upper)
        own = game.constraints.owner[rows] == agent
        if solution.duals is not None:
            duals[rows[own]] = (game.constraints.sense[rows] * solution.duals)[own]
        gain, rounding = self._judged(agent, state.x, x)
        limits = program.row_lower, program.row_upper
        if np.isnan(gain) or not self.keeps(game.constraints.bodies.take(rows), *limits, state.x):
            gain = np.inf
        answer = State(x, duals, bool(self.decisions.all()))
        return Reply(Stop.CONVERGED, answer, gain, rounding, rounding, not program.is_linear)

    def best_move(self, agent: int, state: State) -> BestMove:
        """A nonlinear problem's reply is local, and the certificate searches further."""
        move, game = super().best_move(agent, state), self.game
        if not (game.agents.costs.nonlinear or game.constraints.bodies.nonlinear):
            return move
        certificate, name = self.certify(state.x), game.agents.names[agent]
        if name not in certificate.better_moves or not move.gain < certificate.gains[name] < np.inf:
            return move
        x = np.where(game.variables.owner == agent, certificate.after_moves, state.x)
        return BestMove(replace(state, x=x), certificate.gains[name], True, move.allowed)

    def _judged(self, agent: int, x: Floats, y: Floats) -> tuple[float, float]:
        """The gain of the agent's move from x to y, and what a stricter certificate would allow."""
        game, tolerance = self.game, STRICTER * self.settings.tolerance
        cost, others = game.agents.costs.take(np.array([agent])), game.variables.owner != agent
        if game.price_response().nnz:
            # A price column now stands for the price before the agent's move.
            response = game.price_response(x) @ sp.diags_array(floats(~others))
            cost = cost.substitute(sp.eye_array(game.width) + response, -(response @ x))
        floor = small_amounts(game, x)
        allowance = Allowance.at(cost, x, others, game.variables.integer, floor, tolerance)
        return float(allowance.gain(y)[0]), float(allowance.allowed(y)[0])

    def _solve(self, program: Program) -> Solution:
        settings = self.settings
        solver = settings.solver or _best_solver(program)
        controls = replace(_ACCURATE, options=settings.solver_options)
        solution = solve_program(program, solver, settings.deadline, controls)
        curved = not has(solver, Feature.NONLINEAR) and not program.is_linear
        if curved and not solution.converged and not settings.solver:
            return solve_program(program, Role.NLP, settings.deadline, _ACCURATE)
        if solution.x is None or (not has(solver, Feature.GLOBAL) and program.is_continuous):
            return solution
        return replace(solution, x=self._resolved(program, solution.x))

    def _resolved(self, program: Program, x: Floats) -> Floats:
        held = program.with_integers_fixed(x)
        exact = fix_and_resolve(program, x, self.settings.deadline, _ACCURATE).x
        slack = self.settings.tolerance * (1 + program.objective.magnitude(x).sum())
        # Under a large coefficient, rounding an integer can leave the rest far from feasible.
        is_better = exact is not None and program.cost(exact) <= program.cost(held.start) + slack
        keeps_rows = is_feasible(held, held.start, 0.0)
        return held.start if exact is None or (keeps_rows and not is_better) else exact


def _best_solver(program: Program) -> str:
    """The usual solver, but for small convex quadratic programs and non-convex ones."""
    if program.is_quadratic and program.is_continuous and not program.is_linear:
        if not program.is_convex():
            return solver_with(Role.MINLP)
        if program.width <= _MOST_ACTIVE_SET_COLUMNS:
            return solver_with(Role.LP)
    return default_solver(program)


def _movers(game: Game) -> Mask:
    owner, constraints, count = game.variables.owner, game.constraints, len(game.agents)

    def among(owners: Ints) -> Mask:
        return np.isin(np.arange(count), owners)

    rough = among(owner[game.variables.integer]) | among(np.array([k for k, _ in game.kinks]))
    priced = among(constraints.owner[constraints.dual_column >= 0])
    for agent in np.flatnonzero(rough & priced)[:1]:
        raise ModelError(
            f"eq.dual is taken of a constraint of {game.holder(agent)}, which has integer "
            "variables or uses abs(), and so has no multipliers."
        )
    trades = among(owner[game.markets.excess_supply.pattern.indices])
    trades &= game.agents.costs.holds(owner == PRICE)
    takes_prices = trades & ~among(game.markets.slopes.tocoo().row)
    return among(owner) & (rough | ~(priced | takes_prices))
