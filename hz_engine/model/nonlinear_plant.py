"""Plants given by formulas, in discrete or continuous time."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from numpy.typing import ArrayLike

from hz_engine import limits
from hz_engine.errors import InputError
from hz_engine.graphs.expressions import Function
from hz_engine.graphs.scope import Expression, Formulas, Scope, check_name
from hz_engine.graphs.tracing import check_named
from hz_engine.model.names import Names, check_distinct, respelled, texts
from hz_engine.model.network import Network
from hz_engine.model.parameters import Parameters, checked_parameters, graphs_of
from hz_engine.model.plant import period
from hz_engine.numerics import arrays


@dataclass(frozen=True, eq=False, init=False, repr=False)
class NonlinearPlant:
    """x⁺ = next(x, u, w), or ẋ = derivative(x, u, w) with u and w held for `dt` at a time.

    The right side is an expression for each state, by name or in order, which may use the names
    in `let`. Or it is a function f(x, u), with disturbances f(x, u, w), that is written with
    numpy's operators and is traced; then counts may stand for the lists of names. The
    disturbances w are the loop's process noise. A plant with no inputs has no u.

    Each of `parameters` is unknown within its (lower, upper), and constant over a run. A function
    gets those for which it has an argument of that name. Expressions may call `networks` by name.

    Examples:
        >>> NonlinearPlant(["x", "v"], ["u"], derivative={"x": "v", "v": "u - sin(x)"}, dt=0.1)
        NonlinearPlant(states=2, inputs=1, dt=0.1)
    """

    states: Names | None
    inputs: Names | None
    disturbances: Names | None
    #: The control period in continuous time, and None in discrete time.
    dt: float | None
    parameters: Parameters
    networks: Mapping[str, Network]
    #: The right side, of the state, the input, the disturbances and any parameters in a row.
    _function: Function
    _scope: Scope

    def __init__(
        self,
        states: Sequence[str] | int,
        inputs: Sequence[str] | int = 0,
        *,
        next: Mapping[str, Expression] | Formulas | None = None,
        derivative: Mapping[str, Expression] | Formulas | None = None,
        dt: float | None = None,
        disturbances: Sequence[str] | int = 0,
        let: Mapping[str, Expression] | None = None,
        parameters: Mapping[str, ArrayLike] | None = None,
        networks: Mapping[str, Network] | None = None,
    ) -> None:
        key, rules = ("next", next) if derivative is None else ("derivative", derivative)
        if rules is None or (next is not None and derivative is not None):
            raise InputError(
                "give one of `next`, in discrete time, and `derivative`, in continuous"
            )
        if derivative is not None and dt is None:
            raise InputError("`derivative` needs `dt`, the period for which each input is held")
        if derivative is None and dt is not None:
            raise InputError("`dt` goes with `derivative` only; for `next`, define it in `let`")
        given = {"states": states, "inputs": inputs, "disturbances": disturbances}
        vectors = [_vector(value, name) for name, value in given.items()]
        x, u, w = (None if isinstance(each, int) else each for each in vectors)
        check_distinct(x, u, w)
        unknown, graphs = checked_parameters(parameters), graphs_of(networks)
        scope = Scope.of(vectors if vectors[2] else vectors[:2], let, [*unknown], graphs)
        vars(self).update(parameters=unknown, networks=dict(networks or {}))
        if x is None and not callable(rules):
            raise InputError("expressions need the states' names; give `states` as a list of them")
        if callable(rules):
            check_named(rules, scope.parameters, key)
        function = scope.function(_ordered(rules, x or (), key), key)
        if function.n_outputs != (n := scope.sizes[0]):
            raise InputError(f"{key} has {function.n_outputs} entries; expected {n}, one a state")
        vars(self).update(states=x, inputs=u, disturbances=w, _function=function, _scope=scope)
        vars(self)["dt"] = None if dt is None else period(dt)

    @property
    def n_states(self) -> int:
        """The length of x."""
        return self._scope.sizes[0]

    @property
    def n_inputs(self) -> int:
        """The length of u."""
        return self._scope.sizes[1]

    @property
    def n_disturbances(self) -> int:
        """The length of w."""
        return sum(self._scope.sizes[2:])

    def __repr__(self) -> str:
        return f"NonlinearPlant(states={self.n_states}, inputs={self.n_inputs}, dt={self.dt})"


def _vector(value: Sequence[str] | int, key: str) -> Names | int:
    least = int(key == "states")
    if not isinstance(value, Sequence):
        count = arrays.whole(value, key, least)
        limits.check_limit(count, limits.OPERATIONS, key)
        return count
    names = texts(value, key)
    if len(names) < least:
        raise InputError(f"{key} is an empty list; expected at least one name")
    for name in names:
        check_name(name, key)
    return names or 0


def _ordered(
    rules: Mapping[str, Expression] | Formulas, states: Names, key: str
) -> Mapping[str, Expression] | Formulas:
    if not isinstance(rules, Mapping):
        return rules
    rules = respelled(rules, states, key, "which is not a state")
    for name in states:
        if name not in rules:
            raise InputError(f"{key} has no expression for the state `{name[:60]}`")
    return {name: rules[name] for name in states}
