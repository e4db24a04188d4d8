"""Which strategies search a query, and what share of the effort each gets.

Each strategy says which queries it `accepts`. What tunes each by itself is in `tuning`.
"""

from dataclasses import replace
from functools import partial

from hz_engine.deadline import Deadline
from hz_engine.milp import BackendLike
from hz_engine.programs.query import Query
from hz_engine.search.incumbent import Incumbent
from hz_engine.search.schedule import Allowance, Growing, Plan, Search
from hz_engine.search.strategies.basin_tree import BasinTree
from hz_engine.search.strategies.box_tree import BoxTree
from hz_engine.search.strategies.cell_tree import CellTree
from hz_engine.search.strategies.graph_tree import GraphTree, varying_states
from hz_engine.search.strategies.grid_tree import GridTree, dimension
from hz_engine.search.strategies.induction_tree import InductionTree
from hz_engine.search.strategies.probe_tree import ProbeTree
from hz_engine.search.strategies.relaxed_tree import RelaxedTree
from hz_engine.search.strategies.relay_tree import RelayTree
from hz_engine.search.strategies.strip_tree import StripTree
from hz_engine.search.strategies.subdomain_tree import SubdomainTree
from hz_engine.search.strategies.taylor_tree import TaylorTree
from hz_engine.search.strategies.tree import Tree
from hz_engine.search.workers.pool import Workers

#: For the search for points and for each further tree, beside cells and beside subdomains.
BESIDE_CELLS = Allowance(0.03, 0.15, 0.7), Allowance(0.15, 0.5, 0.5)
BESIDE_SUBDOMAINS = Allowance(0.0, 1.0, 1.0), Allowance(0.02, 2.0, 3.0)
#: For grids of one or two states, where they are most often what decides.
IN_THE_PLANE = Allowance(0.02, 40.0, 0.1)
#: For Taylor models of a smooth network, once subdomains have had the easy properties.
SECOND_ORDER = Allowance(0.1, 2.0, 30.0)
#: For enumerations at higher levels.
PROBING = Allowance(0.5, 0.4, 10.0)
#: For the search for points, beside boxes. These delays are for each step.
BESIDE_BOXES, BESIDE_NOISY_BOXES = Allowance(0.02, 0.1, 3.0), Allowance(0.003, 1.5, 2.0)
#: For a graph of cells: in up to three states, where it gets most of a long search, and in more.
FEW_STATES, MORE_STATES = Growing(0.5, 8.0, 0.4), Allowance(0.5, 2.0, 10.0)
#: Where noise or jumps make sets many, it starts after this much for each step, if that is sooner.
BRANCHING_DELAY = 0.006
#: Other runs hardly meet in fewer steps than this, so it then only takes over if the boxes give up.
MERGING_STEPS = 8
#: For a relaxation. Boxes have the first rounds, for easy loops, and half of a long search.
RELAXING = Allowance(0.015, 12.0, 0.5)
#: For a given set as an invariant. It ends at once unless sampled steps stay in the set.
INDUCTION = Allowance(0.2, 2.0, 10.0)
#: For basins, which pay only where boxes are many.
SETTLING = Allowance(0.4, 1.0, 1.0)
#: For a relay, which ends by itself after a few seconds if it does not help.
RELAYING = Allowance(0.1, 6.0, 0.3)
#: For thin strips, which pause while the boxes get on, and fade. The delay is for each step.
STRIPS = Allowance(0.0013, 1.0, 20.0)


def planned(
    query: Query, best: Incumbent, deadline: Deadline, *, backend: BackendLike, workers: Workers
) -> Search:
    """Return a search of a polyhedral query that has a target."""
    if CellTree.accepts(query):
        plan = _by_cells(query, best, backend, deadline)
    elif SubdomainTree.accepts(noisy := query.with_remainders_as_noise()):
        plan, query = _by_subdomains(noisy, best, backend), noisy
    else:
        plan = _by_boxes(query, best, backend, workers)
    return Search(query, plan, workers)


def _by_cells(query: Query, best: Incumbent, backend: BackendLike, deadline: Deadline) -> Plan:
    cells = CellTree(query, best, deadline)
    roots = SubdomainTree(query.with_remainders_as_noise(), best, backend, branching=False)
    for_points, for_roots = (each.over(query.last) for each in BESIDE_CELLS)
    others: list[tuple[Tree, Allowance]] = [(roots, for_roots)]
    if not ProbeTree.accepts(query):
        return Plan(cells, others, for_points)
    return Plan(cells, [*others, (ProbeTree(query, best, [cells, roots]), PROBING)], for_roots)


def _by_subdomains(query: Query, best: Incumbent, backend: BackendLike) -> Plan:
    others: list[tuple[Tree, Allowance]] = []
    if TaylorTree.accepts(query):
        others.append((TaylorTree(query, best), SECOND_ORDER))
    if GridTree.accepts(query):
        allowed = IN_THE_PLANE if dimension(query) <= 2 else BESIDE_SUBDOMAINS[1]
        others.append((GridTree(query, best), allowed))
    return Plan(SubdomainTree(query, best, backend), others, BESIDE_SUBDOMAINS[0])


def _by_boxes(query: Query, best: Incumbent, backend: BackendLike, workers: Workers) -> Plan:
    assert BoxTree.accepts(query)
    # A box's own probe has the centre of the noise, which is seldom the worst.
    points = BESIDE_NOISY_BOXES if query.noisy else BESIDE_BOXES
    points = replace(points, delay=points.delay * (query.last + 5))
    others: list[tuple[Tree, Allowance]] = []
    boxes, inner = BoxTree(query, best), partial(planned, backend=backend, workers=workers)
    if InductionTree.accepts(query):
        others.append((InductionTree(query, best, inner), INDUCTION))
    if BasinTree.accepts(query):
        others.append((BasinTree(query, best), SETTLING))
    if RelaxedTree.accepts(query):
        others.append((RelaxedTree(query, best, inner), RELAXING))
    if RelayTree.accepts(query):
        others.append((RelayTree(query, best), RELAYING))
    if StripTree.accepts(query):
        # A period that is integrated costs about as much as six steps.
        steps = query.last * (1 if query.dynamics.dt is None else 6)
        strips = replace(STRIPS, delay=STRIPS.delay * (steps + 300))
        others.append((StripTree(query, best, boxes), strips))
    if GraphTree.accepts(query):
        few = varying_states(query) <= 3
        cells = FEW_STATES if few else MORE_STATES
        if query.noisy or query.dynamics.branching:
            cells = replace(cells, delay=min(cells.delay, BRANCHING_DELAY * (query.last + 5)))
        elif query.last < MERGING_STEPS:
            cells = Allowance(0.0, 0.0, 0.0)
        others.append((GraphTree(query, best, boxes, workers if few else None), cells))
    return Plan(boxes, others, points)
