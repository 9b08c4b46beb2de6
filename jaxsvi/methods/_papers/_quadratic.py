"""The methods with a quadratic proximal term, or with none. They take any set."""

from typing import Any

import equinox as eqx

from ..._jax._trees import Layout
from ..._problem._problem import Problem
from ._composition import AbstractComposition, State
from ._corrector import Corrector
from ._parameters import as_blend, as_number, as_weight
from ._predictor import Predictor


class Descent(AbstractComposition):
    """The parallel proximal predictor, then a projected step along a blend of two directions.

    From Bnouhachem, Benssi and Hamdi, J. Nonlinear Sci. Appl. 10 (2017) 175 for `tau = 1`, and
    from Bnouhachem, Ansari and Yao, Fixed Point Theory 21 (2020) 67 for a smaller `tau`.

    Args:
        r, s: the proximal weights of `x` and `y`: a non-negative scalar or diagonal, or a positive
            semidefinite matrix. The default is 1, or if `linearised` just above the least allowed.
        h: the penalty: a positive scalar or diagonal, or a positive definite matrix.
        gamma: the relaxation of the step length, in (0, 2).
        tau: the length of the multiplier's step, in (√2/2, 1].
        beta1, beta2: the non-negative weights of the two directions. Only their ratio matters.
        linearised: use R = rI - AᵀHA and S = sI - BᵀHB, for scalars r ≥ ‖AᵀHA‖ and s ≥ ‖BᵀHB‖.
            The projection is then the Euclidean one, and the subproblems are free of `A` and `B`.

    >>> import jaxsvi as svi
    >>> problem = svi.Problem(svi.operators.Diagonal(1, [-2, 1]), svi.sets.Orthant(2))
    >>> svi.solve(problem, Descent(r=0.5, tau=0.87)).x.round(3).tolist()
    [2.0, 0.0]
    """

    def __init__(
        self,
        *,
        r: Any = None,
        s: Any = None,
        h: Any = 1.0,
        gamma: Any = 1.8,
        tau: Any = 1.0,
        beta1: Any = 0.5,
        beta2: Any = 0.5,
        linearised: bool = False,
    ) -> None:
        r, s = _proximal_weight(r, "r", linearised), _proximal_weight(s, "s", linearised)
        self._predict = _predictor(
            h, parallel=True, r=r, s=s, tau=as_number(tau, "tau"), linearised=linearised
        )
        self._correct = _corrector(gamma, beta1, beta2)


class WangXuHan(AbstractComposition):
    """`Descent` with no proximal term and `tau = 1`. From Wang, Xu and Han (2014).

    >>> import jaxsvi as svi
    >>> problem = svi.Problem(svi.operators.Diagonal(1, [-2, 1]), svi.sets.Orthant(2))
    >>> svi.solve(problem, WangXuHan(beta1=1, beta2=3)).x.round(3).tolist()
    [2.0, 0.0]
    """

    def __init__(
        self, *, h: Any = 1.0, gamma: Any = 1.8, beta1: Any = 0.5, beta2: Any = 0.5
    ) -> None:
        self._predict = _predictor(h, parallel=True)
        self._correct = _corrector(gamma, beta1, beta2)


class JiangYuan(AbstractComposition):
    """`WangXuHan` along the descent direction d alone. From Jiang and Yuan (2010).

    >>> import jaxsvi as svi
    >>> problem = svi.Problem(svi.operators.Diagonal(1, [-2, 1]), svi.sets.Orthant(2))
    >>> svi.solve(problem, JiangYuan(gamma=1.5)).x.round(3).tolist()
    [2.0, 0.0]
    """

    def __init__(self, *, h: Any = 1.0, gamma: Any = 1.8) -> None:
        self._predict = _predictor(h, parallel=True)
        self._correct = _corrector(gamma, beta1=1.0, beta2=0.0)


class He(AbstractComposition):
    """The predictor of `WangXuHan`, then a step towards it with no projection. From He (2009).

    The iterates may leave `X` and `Y`, so `solve` needs `f` and `g` to be finite outside them.

    >>> import jaxsvi as svi
    >>> problem = svi.Problem(svi.operators.Diagonal(1, [-2, 1]), svi.sets.Orthant(2))
    >>> svi.solve(problem, He(gamma=1.5)).x.round(3).tolist()
    [2.0, 0.0]
    """

    def __init__(self, *, h: Any = 1.0, gamma: Any = 1.8) -> None:
        self._predict = _predictor(h, parallel=True)
        self._correct = _corrector(gamma, beta1=0.0, beta2=1.0, projects=False)


class ProximalADM(AbstractComposition):
    """The sequential proximal predictor as the next iterate, with a self-adaptive penalty.

    From He, Liao, Han and Yang (2002).

    Args:
        r, s, h, linearised: as in `Descent`. They hold for the first step.
        adaptive: whether the penalty is then doubled or halved to keep the residual of the
            coupling level with that of the blocks.

    >>> import jaxsvi as svi
    >>> problem = svi.Problem(svi.operators.Diagonal(1, [-2, 1]), svi.sets.Orthant(2))
    >>> svi.solve(problem, ProximalADM(r=100.0)).x.round(3).tolist()
    [2.0, 0.0]
    """

    _adaptive: bool = eqx.field(static=True)

    def __init__(
        self,
        *,
        r: Any = None,
        s: Any = None,
        h: Any = 1.0,
        adaptive: bool = True,
        linearised: bool = False,
    ) -> None:
        r, s = _proximal_weight(r, "r", linearised), _proximal_weight(s, "s", linearised)
        self._predict = _predictor(h, parallel=False, r=r, s=s, linearised=linearised)
        self._correct = None
        self._adaptive = adaptive

    def step(self, problem: Problem, state: State) -> State:
        state = super().step(problem, state)
        if not self._adaptive:
            return state
        penalty = state.setup.penalty.balanced(problem, state.point, state.normals)
        changed = penalty.factor != state.setup.penalty.factor
        return state._replace(setup=state.setup._replace(penalty=penalty, stale=changed))


class ADM(AbstractComposition):
    """The alternating direction method, with the fixed penalty `h` as in `Descent`.

    From Gabay and Mercier (1976).

    >>> import jaxsvi as svi
    >>> problem = svi.Problem(svi.operators.Diagonal(1, [-2, 1]), svi.sets.Orthant(2))
    >>> svi.solve(problem, ADM(h=2.0)).x.round(3).tolist()
    [2.0, 0.0]
    """

    def __init__(self, *, h: Any = 1.0) -> None:
        self._predict = _predictor(h, parallel=False)
        self._correct = None


def _proximal_weight(value: Any, name: str, linearised: bool) -> Any:
    if value is None and linearised:
        return None
    weight = as_weight(1.0 if value is None else value, name, definite=False)
    if linearised and Layout.of(weight).shapes != ((),):
        raise ValueError(
            f"With linearised=True, {name} must be a scalar, but has {Layout.of(weight)}."
        )
    return weight


def _predictor(h: Any, parallel: bool, **options: Any) -> Predictor:
    return Predictor(parallel, as_weight(h, "h", definite=True), **options)


def _corrector(gamma: Any, beta1: Any, beta2: Any, projects: bool = True) -> Corrector:
    return Corrector(as_number(gamma, "gamma"), *as_blend(beta1, beta2), projects=projects)
