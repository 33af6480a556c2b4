"""The public functions of the package, such as `quantile`, `probability`, `curve`, `optimize` and `submit`.

Throughout, f is the user's model, X is its vector of random inputs, and `law` is the distribution of X. A *journal* is
the file that stores every call of f, so that a run can be resumed. The *box* is the product of finite input ranges over
which bounds on f are computed. It holds all of the probability, or for an unbounded distribution nearly all.
"""

from __future__ import annotations

import inspect
import textwrap
from collections.abc import Callable, Iterable, Mapping, Sequence, Set
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeVar, overload

from .campaign.designs import check_slopes_are_by_part, design_question, event_for, job_for_designs, limits_in
from .campaign.job import Job
from .campaign.manual import ManualDriver
from .campaign.several import Asked, job_for
from .campaign.told import Told
from .cluster.placement import run_job
from .cluster.survey import MARGIN, run_survey
from .common.arrays import Floats, real_array
from .common.codes import code_of
from .common.options import COUNT, DECLARED, LIMITS, Options, checked
from .errors import LipschitzError
from .models.by_hand import ByHand
from .problem.matching.labels import labels_of_a_law
from .problem.matching.parameters import Cost, LawOfParameters
from .problem.questions import Quantile, Shortfall, listed, questions_of
from .results.designs import Optimum
from .results.display.progress import watchers_for
from .results.result import Result, Results, as_result, with_partial_results
from .results.slopes import Slopes

if TYPE_CHECKING:
    from .cluster.detached import Run

#: These options say where and how f runs, so they do not apply to calls that the user makes.
HOW_F_RUNS = (
    "client",
    "workers",
    "resources",
    "reconnect",
    "retries",
    "timeout",
    "isolate",
    "vectorized",
    "progress",
    "coarse",
)

Function = TypeVar("Function", bound=Callable[..., Any])
Model = Callable[..., Any]
#: An argument may give one level, threshold or event, or a list of them.
Levels = float | Iterable[float]
Events = str | Iterable[str]


def _document_options(function: Function) -> Function:
    """Replace ``**options`` in the function's signature and docstring with the options that `Options` declares."""
    signature = inspect.signature(function)
    *own, _ = signature.parameters.values()
    keyword = inspect.Parameter.KEYWORD_ONLY
    declared = [inspect.Parameter(name, keyword, default=option.default) for name, option in DECLARED.items()]
    function.__signature__ = signature.replace(parameters=own + declared)  # type: ignore[attr-defined]
    entries = [
        f"{name} : default {option.default!r}\n{textwrap.indent(textwrap.fill(option.metadata['help'], 90), '    ')}"
        for name, option in DECLARED.items()
    ]
    function.__doc__ = inspect.cleandoc(function.__doc__ or "").replace("**options", "\n".join(entries))
    return function


@overload
def quantile(f: Model, law: Any, alpha: float, *, response: str | None = ..., **options: Any) -> Result: ...
@overload
def quantile(f: Model, law: Any, alpha: Levels, **options: Any) -> Results: ...
@_document_options
def quantile(f: Model, law: Any, alpha: Levels, **options: Any) -> Result | Results:
    """Bound the quantile ``inf {t : P(f(X) <= t) >= alpha}``, in few calls to f.

    With the option `lipschitz`, the bounds are certain. With the option `confidence`, they are a confidence interval
    that is valid for any f. The kriging method gives only an estimate.

    Parameters
    ----------
    f : callable, Command or UMBridge
        A function takes the inputs as one 1-D array, or as one named parameter each. It returns a number, or several
        responses (outputs) as a dict, a tuple or an array.
    law
        Independent inputs, as a list or a dict by name of SciPy's or OpenTURNS' distributions, constants, `Choice`
        and `Seed`; a ``stats.multivariate_normal``; samples, as the rows of an array or a DataFrame, or as weighted
        `Scenarios`; or an object with ``box`` and ``mass(lower, upper)``. With `confidence` or kriging, also a `Joint`,
        a ``gaussian_kde`` or anything with ``rvs(size, random_state)``.
    alpha : float or list of float
        Strictly between 0 and 1. One run serves all the levels in a list, and all the responses if `response` is one.
    **options

    Returns
    -------
    Result, or Results for a list
        If the run exhausts its budget or its precision, no error is raised, and the result's `status` says so.

    Raises
    ------
    ValueError, TypeError
        If an argument is invalid, before f is called; or if the values in a journal or in `known` are not this f's.
    LipschitzError, EvaluationError
        If the values contradict `lipschitz`, or if a call of f fails. The error's attribute ``partial`` is a result
        that holds all the evaluations so far.

    Examples
    --------
    >>> from scipy import stats
    >>> law = [stats.uniform(0, 1), stats.uniform(0, 1)]
    >>> result = quantile(lambda x: x[0] + x[1], law, 0.999, lipschitz=2**0.5, tol=1e-3, progress=False)
    >>> round(result.value, 3), result.certified
    (1.955, True)
    """
    if alpha is None:
        Quantile.of(alpha)
    return _run(_job(f, law, options, alpha=alpha))


@overload
def probability(
    f: Model,
    law: Any,
    threshold: float | str | None = ...,
    *,
    event: str | None = ...,
    response: str | None = ...,
    **options: Any,
) -> Result: ...
@overload
def probability(f: Model, law: Any, threshold: Levels | Events | None = ..., **options: Any) -> Results: ...
@_document_options
def probability(
    f: Model,
    law: Any,
    threshold: Levels | Events | None = None,
    *,
    below: bool = False,
    event: Events | None = None,
    **options: Any,
) -> Result | Results:
    """Bound ``P(f(X) > threshold)``, or the probability of an event. All else is as in `quantile`.

    Parameters
    ----------
    f, law
        As in `quantile`.
    threshold : float or str, or a list
        The value with which f(X) is compared. A string is taken as an `event` instead.
    below : bool
        Bound ``P(f(X) <= threshold)`` instead, as for a limit-state function that is negative where a design fails.
    event : str, or a list
        Comparisons of f's responses and the inputs, such as ``"stress > strength or not 3.1 <= gain <= 3.3"``.
    **options
    """
    if threshold is None and event is None:
        raise TypeError("Give a threshold, or an event.")
    return _run(_job(f, law, options, **_asking(None, threshold, event), below=below))


@overload
def shortfall(f: Model, law: Any, alpha: float, *, response: str | None = ..., **options: Any) -> Result: ...
@overload
def shortfall(f: Model, law: Any, alpha: Levels, **options: Any) -> Results: ...
@_document_options
def shortfall(
    f: Model,
    law: Any,
    alpha: Levels,
    *,
    f_range: tuple[float, float] | None = None,
    slopes_everywhere: bool = False,
    **options: Any,
) -> Result | Results:
    """Bound the expected shortfall: the mean of the quantiles beyond `alpha`, in the nearer tail.

    The bounds are certain with `lipschitz`, and kriging gives an estimate. The option `confidence` is not available.
    Under an unbounded distribution one bound is infinite, unless `f_range` or `slopes_everywhere` is stated.

    Parameters
    ----------
    f, law
        As in `quantile`.
    alpha : float or list of float
        For example, 0.975 asks for the mean of the highest 2.5% of f(X), and 0.025 for the mean of the lowest 2.5%.
    f_range : (least, greatest), optional
        States that f lies between these two at every input that the distribution can give. An end may be infinite.
    slopes_everywhere : bool
        States that `lipschitz` holds at every input, and not only in the box.
    **options
    """
    if alpha is None or isinstance(alpha, bool):
        Shortfall.of(alpha)
    return _run(_job(f, law, options, shortfall=alpha, f_range=f_range, slopes_everywhere=slopes_everywhere))


@_document_options
def curve(
    f: Model,
    law: Callable[..., Any],
    threshold: Levels | Events | Mapping[str, float] | None = None,
    *,
    over: Mapping[str, tuple[float, float]],
    at: Iterable[float] | None = None,
    below: bool = False,
    event: Events | Mapping[str, float] | None = None,
    **options: Any,
) -> Any:
    """Give a probability as a curve over one parameter of the distribution, and find where it crosses a limit.

    By default kriging estimates the curve from one surrogate, and real calls check it. With `rtol` or `tol` the whole
    curve is resolved, and with only `at_most` or `at_least` just its crossings. With `lipschitz` or `confidence` the
    bounds are guaranteed, but only at the values in `at`.

    Parameters
    ----------
    f
        As in `quantile`.
    law : callable
        This takes the parameter by name, and returns the distribution of the inputs in any form that `quantile` takes.
    threshold, below, event
        As in `probability`. A list gives several curves from the same calls, as does a dict of a limit for each event.
    over : dict
        The parameter's name, with its lowest and highest value.
    at : list of float, optional
        Values of the parameter at which the probability must be computed. By default there are nine, evenly spaced.
    **options

    Returns
    -------
    Curve, or Curves for several events

    Examples
    --------
    >>> from scipy import stats
    >>> def law(size):
    ...     return {"load": stats.norm(10, 1), "area": stats.norm(size, 0.02)}
    >>> found = curve(lambda load, area: load / area, law, 8, over={"size": (1, 2)}, at_most=1e-3, progress=False)
    >>> round(found.crossings[0].value, 1)
    1.6
    """
    if threshold is None and event is None:
        raise TypeError("Give a threshold, or an event.")
    return _run(_job_for_designs(f, law, options, over, None, at, **_asking(None, threshold, event), below=below))


@_document_options
def optimize(
    f: Model,
    law: Callable[..., Any],
    limits: Mapping[str, float],
    *,
    cost: str | Callable[..., float],
    over: Mapping[str, tuple[float, float]],
    **options: Any,
) -> Optimum:
    """Find the cheapest design at which each event's probability is at most its limit, by kriging.

    The result is an estimate that real calls have checked, with no guarantee. The run stops once the range of each
    binding probability is within `rtol` of its limit, which is 0.25 by default.

    Parameters
    ----------
    f
        As in `quantile`.
    law : callable
        This takes the parameters by name, and returns the distribution of the inputs.
    limits : dict
        The greatest probability that each event may have, as in ``{"stress > strength": 1e-4}``.
    cost : str or callable
        A formula of the parameters, or a function that takes them by name.
    over : dict
        The lowest and the highest value of each parameter, by name.
    **options

    Returns
    -------
    Optimum
        If no design in the ranges meets the limits, this is the nearest, and its `passes` is false.
    """
    if cost is None:
        raise TypeError('cost must be a formula, such as "width * height", or a function.')
    return _run(_job_for_designs(f, law, options, over, cost, None, event=limits_in(limits)))


@_document_options
def slopes(f: Model, law: Any, *, margin: float = MARGIN, **options: Any) -> Slopes:
    """Measure the least and the greatest slope of f along each input, within a `budget` of calls.

    The calls search the box for the steepest places, for changes of sign and for jumps. A measured slope is evidence
    and not proof. With `lipschitz`, they try to refute it.

    Parameters
    ----------
    f, law
        As in `quantile`. The box is that of `probability`, which holds that of a quantile at any usual level.
    margin : float
        The result's `lipschitz` widens each end of a measured range by this fraction of the input's steepest slope.
    **options

    Returns
    -------
    Slopes

    Raises
    ------
    LipschitzError
        If the values contradict `lipschitz`. Its message names the input.
    """
    for name in options.keys() & {"tol", "rtol", *LIMITS, "method", "confidence", "side", "seed", "first_candidate"}:
        raise TypeError(f"{name} does not apply to a survey of slopes. Leave it out, and give a budget.")
    if options.get("budget") is None:
        raise TypeError("Give a budget, which is the number of calls to spend. About ten for each input will do.")
    job = _job(f, law, options | {"method": "envelope"}, threshold=0.0)
    return run_survey(job, margin, watchers_for(job.options.progress))


def _job_for_designs(f: Any, law: Any, options: dict[str, Any], over: Any, cost: Any, at: Any, **asked: Any) -> Job:
    """Return the job for a curve of each event in `asked` or, given a `cost`, for the cheapest design."""
    law, limits = LawOfParameters.of(law, over), dict[str, float | None]()
    if isinstance(asked["event"], Mapping) or cost is not None:
        limits |= limits_in(asked["event"])
        for name in (name for name in LIMITS if options.get(name) is not None):
            raise ValueError(f"Each event has its own limit already. Leave {name} out.")
        asked, options = asked | {"event": list(limits)}, options | {"at_most": next(iter(limits.values()))}
    (questions, is_a_list), checked_options = questions_of(**asked), Options.of(options)
    events = [event_for(each, checked_options.response) for each in questions]
    check_slopes_are_by_part(checked_options.response, checked_options.lipschitz)
    if len(set(events)) < len(events):
        raise ValueError("An event is listed twice. Give each once.")
    limits = limits or dict.fromkeys(events, next(iter(checked_options.limits.values()), None))
    of_designs = None if cost is None else Cost(cost, law.space, {})
    question = design_question(limits, checked_options.at_least is not None, law.space, of_designs, at)
    for_events = replace(checked_options, response=None)
    return job_for_designs(question, lambda own: Asked(f, law, own, for_events), is_a_list and cost is None)


def _asking(alpha: Any, threshold: Any, event: Any) -> dict[str, Any]:
    """Return these arguments by name, with text that was given as `alpha` or `threshold` taken as the event."""

    def is_text(value: Any) -> bool:
        entries = listed("The first argument after law", value) or [value]
        return isinstance(value, Mapping) or all(isinstance(each, str) for each in entries)

    if is_text(alpha) and threshold is None:  # `submit` receives a positional event as `alpha`.
        alpha, threshold = None, alpha
    if is_text(threshold) and event is None:
        threshold, event = None, threshold
    return {"alpha": alpha, "threshold": threshold, "event": event}


def _job(f: Any, law: Any, options: dict[str, Any], **asked: Any) -> Job:
    """Return the job that asks each of the questions in `asked` about each response in the `options`."""
    (questions, is_a_list), responses = questions_of(**asked), listed("response", options.get("response"))
    by_response = [Options.of(options | {"response": each}) for each in responses or [options.get("response")]]
    return job_for([Asked(f, law, x, own) for own in by_response for x in questions], is_a_list or bool(responses))


def _run(job: Job) -> Any:
    """Run the job to its end, and report progress as its `progress` option asks."""
    return run_job(job, watchers_for(job.options.progress))


@_document_options
def submit(
    f: Model,
    law: Any,
    alpha: Levels | Events | None = None,
    *,
    threshold: Levels | Events | None = None,
    below: bool = False,
    event: Events | None = None,
    shortfall: Levels | None = None,
    f_range: tuple[float, float] | None = None,
    slopes_everywhere: bool = False,
    over: Mapping[str, tuple[float, float]] | None = None,
    at: Iterable[float] | None = None,
    cost: str | Callable[..., float] | None = None,
    name: str | None = None,
    **options: Any,
) -> Run:
    """Start `quantile`, `probability`, `shortfall`, `curve` or `optimize` on a cluster, and return at once.

    The run needs nothing more from this process or its files. A `journal` must be on storage that all
    workers share. If no journal is given, one is kept on the worker that directs the run, and submitting the same
    request again resumes from that journal.

    Parameters
    ----------
    f, law, alpha, threshold, below, event
        As in `quantile` and `probability`.
    shortfall, f_range, slopes_everywhere
        To ask for an expected shortfall, give its probability level, such as 0.975, as `shortfall`. With `alpha` too,
        the run gives the quantiles and then the shortfalls. The other two arguments are as in the function `shortfall`.
    over, at, cost
        As in `curve` and `optimize`. The limits of an optimum stand in the place of the event.
    name : str, optional
        The name by which `attach` finds the run. By default one is made up.
    **options

    Returns
    -------
    Run
        A handle with ``name``, ``status()``, ``result(timeout=None)``, ``cancel()`` and ``forget(force=False)``.
    """
    from .cluster import detached

    tail: dict[str, Any] = {"shortfall": shortfall, "f_range": f_range, "slopes_everywhere": slopes_everywhere}
    asked = {**_asking(alpha, threshold, event), "below": below, **tail}
    if over is None and at is None and cost is None:
        job = _job(f, law, options, **asked)
    else:
        job = _job_for_designs(f, law, options, over, cost, at, **asked)
    if job.options.workers or job.options.progress:
        raise ValueError("workers and progress would end with this process. Give a client, and use status().")
    return detached.start(job, _connected_client(job.options.client), name)


def attach(name: str, client: Any = None, reconnect: float = Options.reconnect) -> Run:
    """Return the handle of a run that `submit` started. This works from any process.

    `client` and `reconnect` mean the same as in `quantile`.
    """
    from .cluster import detached

    return detached.Run(name, _connected_client(client), checked("reconnect", reconnect))


def _connected_client(target: Any) -> Any:
    """Return a Dask client for `target`, or the active client if `target` is None. Raise if there is neither."""
    from .cluster.clients import active_client, connect

    if target is None and (target := active_client()) is None:
        raise ValueError("A detached run lives on a cluster. Give client: a Client, an address or a scheduler file.")
    return connect(target)[0]


class Campaign:
    """A run whose calls you make yourself: `ask` gives points, and `tell` takes their values.

    Parameters
    ----------
    law, alpha, threshold, below, event, shortfall, f_range, slopes_everywhere
        As in `submit`.
    inputs : list of str, optional
        The inputs that the model takes. By default it takes all. Every other input must be named in `event`, or in a
        formula that is given as `response`.
    **options
        As in `quantile`, except for those that say where and how f runs. With a `journal`, another process can
        continue the run.

    Examples
    --------
    >>> from scipy import stats
    >>> campaign = Campaign({"a": stats.uniform(), "b": stats.uniform()}, alpha=0.99, lipschitz=[1, 1], tol=0.02)
    >>> while points := campaign.ask(16):
    ...     campaign.tell(points, [point["a"] + point["b"] for point in points])
    >>> round(campaign.result().value, 2)
    1.86
    """

    def __init__(
        self,
        law: Any,
        alpha: Levels | Events | None = None,
        *,
        threshold: Levels | Events | None = None,
        below: bool = False,
        event: Events | None = None,
        shortfall: Levels | None = None,
        f_range: tuple[float, float] | None = None,
        slopes_everywhere: bool = False,
        inputs: Sequence[str] | None = None,
        **options: Any,
    ) -> None:
        tail: dict[str, Any] = {"shortfall": shortfall, "f_range": f_range, "slopes_everywhere": slopes_everywhere}
        for name in options.keys() & set(HOW_F_RUNS):
            if options[name] not in (None, False, DECLARED[name].default):
                raise TypeError(f"{name} says how f is to be run, but you make this campaign's calls. Leave it out.")
        if isinstance(inputs, str):
            raise TypeError(f"inputs must be a list of names, as [{inputs!r}] is.")
        model = ByHand(tuple(inputs or labels_of_a_law(law) or ()))
        with with_partial_results():
            self._driver = ManualDriver(
                _job(model, law, options, **_asking(alpha, threshold, event), below=below, **tail)
            )

    def ask(self, n: int = 1) -> list[dict[str, Any]]:
        """Return at most `n` new points, each as a dict by input name. The list is empty once the run has ended.

        Raises
        ------
        PendingError
            If the run has not ended, but can give no new point until `tell` is given the values of `pending` points.
        """
        with with_partial_results():
            return list(map(self._named, self._driver.ask(int(COUNT("n", n))).values()))

    @property
    def pending(self) -> list[dict[str, Any]]:
        """The points that `ask` has returned, in this process or an earlier one, and that still await their values."""
        with with_partial_results():
            return list(map(self._named, self._driver.pending().values()))

    def tell(self, points: Iterable[Mapping[str, Any]], values: Iterable[Any]) -> None:
        """Store the values of f at any of the points that were asked for, in any order.

        A value is a number or a dict of responses. For a call that failed, give None, NaN or its exception.

        Raises
        ------
        ValueError
            If a point was never asked for, or already has a different value. None of the values is then stored.
        EvaluationError
            If a call failed and on_error is "raise". All the values are stored, and the failed point stays pending.
        """
        if not all(
            isinstance(x, Iterable) and not isinstance(x, Mapping | Set) and not hasattr(x, "columns")
            for x in (points, values)
        ):
            raise TypeError(
                "tell takes a list of points and a list of values. For one call, give [point], [value]. For a "
                'DataFrame, give its to_dict("records").'
            )
        if len(points := list(points)) != len(values := list(values)):
            raise ValueError(f"There are {len(points)} point(s) and {len(values)} value(s). Give one value for each.")
        calls = [
            Told(f"points[{k}]", self._unnamed(x, k), y) for k, (x, y) in enumerate(zip(points, values, strict=True))
        ]
        with with_partial_results():
            self._driver.tell(calls)

    def result(self) -> Any:
        """Return the `Result`, or `Results`, from the values so far. Its status is "unfinished" until the run ends."""
        try:
            with with_partial_results():
                return as_result(self._driver.result())
        except LipschitzError as error:
            return error.partial

    def _named(self, point: Floats) -> dict[str, Any]:
        """Convert a point from an array to a dict by input name, with each value in the type that the user stated."""
        job = self._driver.job
        return {
            name: job.f.types.as_stated(k, x) for k, (name, x) in enumerate(zip(job.names, point.tolist(), strict=True))
        }

    def _unnamed(self, point: Any, row: int) -> Floats:
        """Convert a point from a dict by input name to an array. `row` is its index, for the error message."""
        names = self._driver.job.names
        if not hasattr(point, "keys") or not set(names) <= set(point.keys()):
            raise TypeError(
                f"points[{row}] must be a dict with {', '.join(names):.200}, as ask gave it, not {point!r:.80}."
            )
        return real_array([code_of(x) if isinstance(x := point[name], str) else x for name in names], f"points[{row}]")
