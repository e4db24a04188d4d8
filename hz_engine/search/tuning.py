"""What tunes the search's schedule. Each number trades time or memory, and none affects soundness.

Effort is counted work, in units of about a second (`programs/effort.py`). Each strategy's share
of it is in `planner.py`, what tunes a domain stands with that domain, and the tolerances are
in `numerics/tolerances.py`.
"""

# Simulation and gradient ascent: runs find a witness early, and are wasted on a safe loop.

#: Runs simulated before anything else.
FIRST_RUNS = 256
#: The first runs go this many steps past the first target, and each later try goes further. Fewer
#: are cheaper on a long horizon, and find a late violation later.
RUNS_WINDOW = 128
#: The first ascent's runs and rounds, and the most that later ones grow to. Larger ones find
#: thinner targets, and keep the trees waiting longer.
FIRST_ASCENT, LARGEST_ASCENT = (16, 12), (256, 120)
#: Where most scores are alike, no gradient helps, so it draws this many runs for each that ascends.
FLAT_POOL = 64
#: A batch of runs holds at most about this many numbers: memory, against runs on a long horizon.
RUNS_NUMBERS = 20_000_000

# Thin strips: more runs in a batch cost less each, and fewer leave more rounds.

#: The runs that each attempt starts from: in discrete time, and where they must be integrated.
STRIP_POOL, FLOW_POOL = 512, 128
#: So many pairs of runs are followed, and the way between each is cut into so many parts.
STRIP_PAIRS, STRIP_CUTS = 12, 16
#: Two runs part if they are this share of the range of all runs apart, at one of so many steps.
STRIP_GAP, STRIP_STEPS = 0.1, 32
#: So many runs are mutated, into so many in all, for so many rounds. Every so many, half drop out.
PARENTS, MUTANTS, MUTATION_ROUNDS, HALVING_ROUNDS = 32, 256, 32, 5
#: By then the best must each time have come this share of the way nearer to an answer.
LEAST_GAIN = 0.1
#: After an attempt that did not get halfway, effort counts so many times more.
STRIP_FADING = 3.0
#: If the boxes have proved this share of what was left since the last look, it pauses for at least
#: this effort.
STRIP_PROGRESS, STRIP_PAUSE = 0.1, 0.25

# Linear regions: exact and free of linear programs, but a cell's vertices multiply with dimension.

#: A box has 2ᵈ vertices; past this d, subdomains are the faster kind of node.
REGIONS_MAX_DIMENSION = 8
#: So they are from this dimension on, if a source's faces times its vertices are so many.
MIN_CROWDED_DIMENSION, CROWDED = 5, 3e6
#: Vertices worked on at once, and the most values that a stage may have on them. More need fewer
#: calls of numpy, and leave the cache.
REGIONS_BATCH, REGIONS_VALUES = 16_000, 400_000
#: With more open vertices than this it goes deep, which bounds its memory, but delays the proof
#: of the early steps.
REGIONS_BROAD = 600_000
#: Bounds first look this many steps past the first target, and then ever further. Fewer find an
#: early violation sooner, and keep more cells waiting.
REGIONS_WINDOW = 128
#: A few cells keep more generators, up to the second number, since the first number of entries
#: costs no more than the calls do.
FREE_NUMBERS, REGIONS_MOST_GENERATORS = 12_000, 256
#: Cuts pay for the vertices that they add from this many dimensions on.
MIN_CUT_DIMENSION = 3
#: A descent ends once so many cells are through it. More save handing cells back and forth. At
#: first they are few, since they may hold a witness; and for a set, since they raise its level.
FEW_THROUGH, MANY_THROUGH = 32, 1000
#: Making so many targets ready for descents costs about as much as a round without them.
TARGETS_A_ROUND = 24
#: Starts of one hit that are simulated, at most: time, against finding a witness among them.
HIT_CANDIDATES = 2048
#: Fewer vertices than this cost more to send to a worker than to work on.
SMALLEST_SENT = 400
#: An envelope starts afresh from the exact box while a step has no more vertices than this, and
#: keeps so many generators. More of either give tighter bounds, and sets that are slower to build.
ENVELOPE_VERTICES, ENVELOPE_GENERATORS = 2000, 64

# Subdomains: narrowing a node's bounds costs many times what bounding it does, and saves splits.

#: Generators that the root zonotope keeps. More rule out more targets, at a cost in every step.
ROOT_GENERATORS = 256
#: A round is about this much effort, and has at most so many nodes. Longer ones batch better, and
#: react later to a new level.
SUBDOMAIN_ROUND, SUBDOMAIN_BATCH = 0.05, 256
#: Once a round's narrowing has this much effort, further nodes that need some are put back, so
#: that the other strategies get their turn.
LONG_ROUND = 0.25
#: With more numbers than this in open nodes it goes deep, which bounds its memory, but gives up
#: taking the best node first.
SUBDOMAIN_BROAD = 6_000_000
#: Narrowing is repeated while it leaves no more than this share of the gap to the level. A greater
#: share means more passes and fewer splits.
NARROWING_PROGRESS = 0.75
#: Children are narrowed once that costs no more than this share of bounding all their generation.
NARROWING_SHARE = 0.1
#: The solver finishes a node with so few open neurons, or with up to the second number if those
#: account for less than half of the gap. More mean fewer nodes, and harder programs.
FEW_OPEN, SOME_OPEN = 2, 24
#: With open curves it only bounds a node, so it is asked only if they account for less than this.
NEARLY_STRAIGHT = 0.02
#: A root whose bound is within this share of the best score is worth one linear program.
NEAR_TIE = 0.05
#: Gradient steps for a node's bound: from nothing, and from its parent's slopes. More give tighter
#: bounds and fewer nodes.
COLD_ROUNDS, WARM_ROUNDS = (4, 26), 20
#: What bisecting a coordinate is expected to save of the looseness that is due to it. A greater
#: share splits the source more often, and neurons less.
BISECTION_SAVING = 0.5
#: What a split saves falls by this factor with each relaxed layer that follows in its network. A
#: smaller one splits later layers first.
LAYER_DISCOUNT = 0.6

# Grids: the cost is linear in the horizon, and exponential in the number of states.

#: A grid has at most this many dimensions and boxes.
GRID_MAX_DIMENSION, GRID_MAX_BOXES = 4, 1 << 21
#: A sweep keeps at most this many bytes for the way back. Past that it only goes forward, and the
#: next one has to divide everything.
GRID_MAX_BYTES = 1 << 28
#: The first grid's boxes along each axis. Each later one has half as many again. A coarse one is
#: cheap, and wasted if it proves nothing.
GRID_FIRST_RESOLUTION = 8
#: The first sweeps go this many steps past the first open target. More need fewer restarts, and
#: drop fewer boxes on the way back.
GRID_WINDOW = 24
#: A batch holds about this many values of one stage: calls of numpy, against the cache.
GRID_BATCH = 40_000
#: Runs that are steered through the open boxes after each sweep, in the hope of a witness.
GRID_RUNS = 1024

# Boxes: each part starts again from step 0, so a split costs a whole sweep.

#: While there are fewer open boxes than this, a round costs about the same for more of them.
FEW_BOXES = 24
#: A box is halved at most so many times in one round. More save rounds, and may split for nothing.
MAX_HALVINGS = 4
#: A box is given up after this many halvings for each factor that has been split. More decide
#: narrower margins, and take longer to say `unknown`.
BOX_MAX_DEPTH = 30
#: Up to this effort, all rounds of a verdict go deep. Later ones that go broad prove more of the
#: starts, and come later to a witness.
BOX_DEEP_EFFORT = 3.0
#: A run that comes within this share of the source's size of a target leaves no hope of a proof.
GRAZING = 1e-5
#: Once no proof is possible, the search for a witness goes on for as long again, and this effort.
LAST_EFFORT = 0.1
#: The centres of this many boxes are simulated at a time, which costs little more than one.
BOX_PROBES = 16
#: Under float32, a gap is closed to what rounding adds to one run's score, and this share more.
ROUNDED_GAP = 0.5
#: After so many halvings for each factor, centres are also enclosed, with this share of the effort.
#: That is slow, and finds visits that are too brief for simulation.
CONFIRMING_DEPTH, CONFIRMING_SHARE = 3, 0.1
#: For a network's Taylor models: how much an input's slope counts toward splitting it, beside its
#: curvature and its errors, and how much its width does.
TAYLOR_SIZE_SCORE, TAYLOR_EVENING = 0.1, 0.02

# Graphs of cells: runs that meet are followed once, but the cells multiply with each state.

#: The most states that vary: where each start has one run, and where noise or jumps give it many.
GRAPH_MAX_DIMENSION = 3, 6
#: If the boxes' pace says that they will finish within this many times their effort so far, the
#: graph waits for that and this much longer, but only once.
GRAPH_PROMISE, GRAPH_GRACE = 6.0, 1.4
#: Workers get its cells after this much effort. Before that its batches are too small to divide.
GRAPH_SHARED_EFFORT = 0.5
#: So many of its open starts are simulated at a time.
GRAPH_PROBES = 32
#: Once the boxes have given up it goes on for this much effort, unless its open starts are all
#: narrower than the second number, as a share of the source's size.
GRAPH_LAST_EFFORT, GRAPH_NARROWEST = 100.0, 1e-7

# Basins: a larger one retires sets sooner, and takes more boxes to prove.

#: They are sought for a horizon of at least this many steps, and a given set is tried as an
#: invariant for one of the second number.
BASIN_MIN_STEPS, INDUCTION_MIN_STEPS = 16, 3
#: So many runs show where the loop settles, over the horizon but within these limits.
BASIN_RUNS, BASIN_STEPS = 48, (128, 1024)
#: At most so many places are tried, and none after so many that gave no ellipsoid.
MAX_BASINS, BASIN_FAILURES = 12, 2
#: A shape is fitted anew at most so often, to steps in at most so many directions at each radius.
BASIN_FITS, BASIN_DIRECTIONS = 16, 128
#: A radius counts as shrinking if a step takes this share off it.
BASIN_SLOWEST = 1e-6
#: These shares of the sampled decrease are claimed: at first, and once a shell has failed. More
#: retire sets sooner where a target comes at a set time, and need smaller boxes.
BASIN_RATE_SHARES = 0.7, 0.25
#: Each size of core is given up after so many boxes, at first and then, and so is each shell.
CORE_BOXES, SHELL_BOXES = (100, 4000), 20_000

# Relaxations: a closer one takes longer to make and to search, and is made anew less often.

#: The simulated runs that a relaxation is fitted to, and the most numbers that they may hold.
RELAXATION_RUNS, RELAXATION_NUMBERS = 256, 2_000_000
#: A target is left to others after so many runs into it that were no answer, nor a better run.
MAX_REFINEMENTS = 12

# Relays: one affine step for a window of many steps costs little, and forgets more than boxes do.

#: Boxes alone take a horizon that is shorter than this, or a loop with more states.
RELAY_MIN_STEPS, RELAY_MAX_DIMENSION = 12, 16
#: So many runs are simulated for at most so many steps, to see whether they chatter or gather.
RELAY_RUNS, RELAY_STEPS = 16, 256
#: They chatter if an input with few values changes in this share of the later steps. They gather if
#: half the states shrink to the second share of their widest spread.
CHATTERING, GATHERING = 0.1, 0.5
#: Runs that do not gather may only be swinging, unless the input changes in this share of them.
FAST_CHATTERING = 0.4
#: Boxes mostly decide runs that only gather, so those need so many steps, and are first charged
#: this effort.
GATHERING_STEPS, GATHERING_DELAY = 64, 1.2
#: An attempt ends once its zonotope has a radius of so many times the range of those runs.
RELAY_WIDEST = 5.0
#: Effort counts so much once simulated remainders are enough for a proof, and in a second attempt.
PROMISING_WEIGHT, SECOND_WEIGHT = 0.15, 3.0

# Workers: a long task sends less, and a short one spreads the work more evenly.

#: Workers start after this much effort; a smaller search ends before they can help.
SHARED_EFFORT = 0.05
#: A task returns what is left after this long, so that work is spread evenly and can be stopped.
TASK_SECONDS = 0.25
#: In a long search it takes this share of the time so far, up to the second number of seconds.
TASK_SHARE, LONGEST_TASK = 0.1, 1.0
#: Sending subdomains back is costly, so it takes this long unless the cancel flag is raised.
UNHURRIED_TASK = 5.0
#: A task has at most this many rounds' worth of nodes.
TASK_BATCHES = 16
