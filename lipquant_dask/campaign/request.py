"""Validates the arguments of a run, and matches them to each other."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from ..bounds.propagation import allowance_for
from ..common.arrays import holds_several_doubles
from ..common.codes import texts_of
from ..common.options import Options
from ..common.platforms import full_path
from ..methods.registry import (
    check_method,
    confidence_for_a_verdict,
    default_method,
    is_verdict_without_method,
    method_named,
)
from ..models.by_hand import ByHand
from ..models.calls.parcel import Parcel
from ..models.function import function_in
from ..problem.accuracy import Accuracy
from ..problem.evaluations import Evaluations
from ..problem.formulas.formula import Formula, Wanted
from ..problem.formulas.tree import Node
from ..problem.limit_state import LimitState
from ..problem.matching.inputs import Inputs
from ..problem.matching.known import Model, as_known
from ..problem.matching.order import unused_labels
from ..problem.matching.parameters import LawOfParameters
from ..problem.matching.parts import f_error_for, limit_state_of
from ..problem.matching.types import types_of
from ..problem.problem import Problem
from ..problem.questions import Question
from . import model_interface as interface
from .checks import needs_confirming
from .formulas import formula_in, may_be_a_response_name
from .known_vs_f import call_table_of


class Shared(NamedTuple):
    """What the requests of a run with several questions have in common."""

    #: The default box is that of this question.
    box_for: Question | None = None
    #: Each call must provide this, if the requests differ in what they need.
    wanted: Formula | None = None
    #: The events use these names, among which may be inputs that f does not take.
    mentioned: tuple[str, ...] = ()


class Request:
    """The validated arguments of a run, as a problem, a model and options. Creating a request does not call f.

    `constants`, `own` and `written` come from a study, which is a TOML file that describes a run. `constants` maps the
    study's constant inputs to their values as written, since in a table of samples they have lost their types. `own`
    are the inputs that only the study's formula uses, which come last in the distribution. `written` is the order in
    which the file lists all the inputs.
    """

    def __init__(
        self,
        f: Any,
        law: Any,
        question: Question,
        options: Options,
        constants: Any = (),
        own: Sequence[str] = (),
        written: Sequence[str] = (),
        shared: Shared | None = None,
    ) -> None:
        self._shared = shared or Shared()
        if not callable(f) and not isinstance(f, Parcel):
            raise TypeError(f"f must be a function of one point, or a Command, not {f!r:.80}.")
        #: The working folder is noted now, so that relative paths keep their meaning even if f changes the folder.
        self._folder = Path.cwd()
        self._written_order, self.samples_by_default = written, is_verdict_without_method(vars(options))
        if self.samples_by_default:
            options = replace(options, confidence=confidence_for_a_verdict(options, question))
        self.options = replace(options, journal=options.journal and full_path(options.journal, self._folder))
        self.isolate = options.isolate or options.timeout is not None or getattr(f, "isolate", False) is True
        #: A `response` such as "a-b" may be a formula or a name, and only a call of f can show which. `formula_error`
        #: is the error, if any, from reading it as a formula. `_if_named` holds the attributes to use instead if it
        #: turns out to be a name.
        self.formula_error: ValueError | None = None
        self._if_named: dict[str, Any] = {}
        arguments, by_name = (f, law, question, dict(constants), own), copy.copy(self)
        may_be_a_name = may_be_a_response_name(question, options.response, f)
        try:
            self._read_arguments(*arguments, formula_in(question, options.response, f))
        except ValueError as error:
            if not may_be_a_name or not by_name._try_without_formula(*arguments):
                raise
            vars(self).update(vars(by_name), formula_error=error)
        if (
            may_be_a_name
            and self.problem.formula
            and self.problem.d == len(self.names)
            and by_name._try_without_formula(*arguments)
        ):
            self._if_named = {name: vars(by_name)[name] for name in ("problem", "own_wanted", "notes", "_given")}
            self._method_if_named = by_name.options.method

    def taken_as_a_name(self) -> Self:
        """Return a copy of the request that takes `response` as a name rather than as a formula."""
        if not self._if_named:
            raise ValueError(f"f gives a response {self.options.response!r}. Put that name between backticks.")
        request = copy.copy(self)
        vars(request).update(self._if_named, options=replace(self.options, method=self._method_if_named))
        return request

    def without_the_model(self) -> Self:
        """Return a copy that lacks f and the Dask client, so that it can be pickled with the job that has those."""
        request = copy.copy(self)
        request.f, request.options = None, replace(self.options, client=None, progress=None, coarse=None)
        return request

    @property
    def wanted(self) -> Wanted:
        """Return what each call must provide for the whole run."""
        return self._shared.wanted or self.own_wanted

    def _try_without_formula(self, *arguments: Any) -> bool:
        """Read the arguments with `response` taken as a name, and return whether they are valid that way."""
        try:
            self._read_arguments(*arguments)
        except (ValueError, TypeError):
            return False
        return True

    def _read_arguments(
        self,
        f: Any,
        law: Any,
        question: Question,
        constants: dict[str, float],
        own: Sequence[str],
        formula: Formula | None = None,
    ) -> None:
        """Build the problem, adapt the model to its inputs, choose the method, and read the known evaluations."""
        if formula is None:
            self.options = replace(self.options, response=interface.response_of(f, self.options.response))
        of_parameters = law if isinstance(law, LawOfParameters) else None
        law = of_parameters.stated_at(of_parameters.space.centre) if of_parameters else law
        mentioned = (*formula.places, *self._shared.mentioned) if formula else ()
        inputs = Inputs(f, function_in(f), law, mentioned, own, self._written_order)
        self._build_problem(question, inputs, f, formula, of_parameters)
        self._adapt_the_model(f, inputs, constants)
        #: This describes the inputs along which f gives derivatives. It is None if no gradient is read.
        self.along = interface.differentiated(f, self.problem, inputs.keywords(self.problem), self.options.gradient)
        self._choose_the_method()
        self._read_known(interface.responses_of(f))
        if isinstance(f, ByHand) and self.known.values:
            self.notes.append("The rows of known are taken as this model's. With no model, they cannot be checked.")

    def _build_problem(
        self, question: Question, inputs: Inputs, f: Any, formula: Formula | None, of_parameters: LawOfParameters | None
    ) -> None:
        """Set `problem`, `names`, `own_wanted` and `notes` from the question, the inputs and the options."""
        options, formats = self.options, interface.formats_of(f)
        method = method_named(options.method or default_method(options))
        uses_slopes = method.uses_slopes and (formula is None or not method.draws_points)
        lipschitz, f_error, limit_state = options.lipschitz, options.f_error, None
        accuracy = Accuracy(printed=getattr(f, "prints", False) is True or bool(formats))
        #: This says what the question needs: a formula's outputs, a named response, or (None) f's only value.
        self.own_wanted: Wanted = options.response
        if formula:
            limit_state = self._build_limit_state(
                question, inputs, f, formula, lipschitz if uses_slopes else None, accuracy
            )
            lipschitz = None
        else:
            accuracy = accuracy._replace(f_error=f_error_for(f_error, options.response))
            lipschitz = inputs.slopes(lipschitz, options.response, interface.responses_of(f) or ())
        law = inputs.law
        if of_parameters and limit_state:
            law = of_parameters.in_order(limit_state.names, options.tail_mass or method.own_tail_mass or 0.0)
        self.problem = problem = Problem(
            question,
            law,
            lipschitz if uses_slopes else None,
            accuracy,
            options.tail_mass or method.kept_tail_mass,
            euclidean=options.first_candidate is not None,
            formats=formats,
            discrete=options.discrete,
            usual_tail_mass=method.own_tail_mass,
            counted=options.counted,
            limit_state=limit_state,
            other_orders=inputs.other_orders(),
            response=options.response,
            box_for=self._shared.box_for,
        )
        self.names = inputs.names(problem.model_inputs)
        self.problem = problem.with_names(self.names)
        self.not_taken = tuple(unused_labels(inputs.given_law, self.names))
        inputs.refuse_other_readings(problem, options.lipschitz if uses_slopes else None, options.known)
        problem.lattice.check_fields(self.names)
        if problem.constant is None or problem.open_ended:
            problem.lattice.check_atoms(self.names)
        #: These notes tell the reader of the result how the arguments were interpreted.
        self.notes = inputs.notes(problem)
        if self.samples_by_default:
            self.notes.append("Nothing is stated of f, so the sampling method was chosen, which needs nothing.")
        if options.lipschitz is not None and not uses_slopes:
            reason = " with a formula" if method.uses_slopes else ""
            self.notes.append(f"The {options.method or 'sampling'} method makes no use of lipschitz{reason}.")

    def _build_limit_state(
        self, question: Question, inputs: Inputs, f: Any, formula: Formula, lipschitz: Any, accuracy: Accuracy
    ) -> LimitState:
        """Check the formula against the inputs and f's responses, set `own_wanted`, and return the limit state."""
        columns, declared = inputs.columns(), interface.responses_of(f)
        formula = Formula.of(formula.text, columns)
        formula.check_kind(is_an_event=question.fields["event"] is not None)
        for name, label in inputs.misspelt([] if formula.is_for_scalar_model else formula.responses):
            raise formula.error(name, f"{name!r} is no input, and f does not take {label!r}. Did you mean that?")
        if declared is not None:
            formula.check_names(declared, list(columns))
        names = inputs.names(max(columns.values()) + 1 - len(inputs.own))
        # If the formula spells an input as the distribution does, rewrite the formula with the model's spelling.
        if (root := formula.root.with_inputs(names + inputs.own)) != formula.root:
            formula = Formula.of(str(root), names + inputs.own)
        self.own_wanted = None if formula.is_for_scalar_model and not declared else formula
        return limit_state_of(
            formula, names + inputs.own, len(names), lipschitz, self.options.f_error, accuracy.printed
        )._replace(aliases=columns)

    def _adapt_the_model(self, f: Any, inputs: Inputs, constants: dict[str, float]) -> None:
        """Set `f` to the model in a form that receives the inputs by the right names and in the right types."""
        problem, vectorized = self.problem, self.options.vectorized
        types, notes = types_of(problem, inputs.given_law, self.names, constants, vectorized)
        self.f = interface.adapted_to_inputs(f, problem, self.names, inputs.keywords(problem), types)
        self.notes += notes if interface.takes_typed_inputs(self.f) else []
        self._calling_convention = interface.calling_convention_of(self.f)

    def _choose_the_method(self) -> None:
        """Choose a method if none was given, and raise if the method or the tolerance does not suit the problem."""
        problem, options = self.problem, self.options
        self.options = replace(options, method=options.method or default_method(options, problem))
        check_method(self.options, problem)
        floor = 2 * problem.question.margin_from_f_error(problem.f_error)
        if options.budget is None and options.rtol is None and not options.limits and (options.tol or 0) <= floor:
            raise ValueError("The bounds cannot come closer than twice f_error. Raise tol, or give a budget.")

    def _read_known(self, responses: tuple[str, ...] | None) -> None:
        """Validate the option `known`, and keep its rows as a table of calls."""
        problem, known, wanted, count = self.problem, self.options.known, self.wanted, len(self.names)
        constants = np.where(holds_several_doubles(*problem.box), np.nan, problem.box[1])[:count]
        several = isinstance(wanted, Formula) and (len(wanted.outputs) > 1 or bool(wanted.arrays))
        response = wanted if not isinstance(wanted, Formula) else None if several else wanted.responses[0]
        model = Model(self.names, problem.law.choices[:count], constants, response, responses, several)
        # A study passes `known` as a function, which reads the study's table once the model's inputs are known.
        self._given = as_known(known(model) if callable(known) else known, model)
        if isinstance(wanted, Formula) and len(self._given.points):
            for name in problem.formula_inputs:
                self._given.columns.pop(name, None)
            if wanted.text in self._given.columns:
                raise ValueError(f"known has a column {wanted.text!r}, which is also a formula.")
            if wanted.row(dict.fromkeys(map(str, self._given.columns), 0.0)) is None:
                raise ValueError(f"known must have a column for each of {', '.join(wanted.responses)}.")
        self.known = call_table_of(self._given, wanted)
        if self.options.known_drawn and problem.root.having("input"):
            raise ValueError("known_drawn serves only a formula that names no input. Leave it out.")
        if self.options.known_drawn and any(
            needs_confirming(x, problem.value_for) for x in self.known.failures.values()
        ):
            raise ValueError('The failed rows of known_drawn cannot be counted. Leave it out, or give on_error="skip".')
        self.known.texts = texts_of(problem.law.choices)
        allowance_for(Evaluations(problem, self.known))  # This raises if the known rows are unusable.


def wanted_by_all(requests: Sequence[Request]) -> Formula | None:
    """Return a formula that has all the outputs which the requests need, or None if they all need the same."""
    if all(each.own_wanted == requests[0].own_wanted for each in requests):
        return None
    if any(each.own_wanted is None for each in requests):
        raise ValueError("One question is about f's only number, and another about a named response. Name each.")
    root = Node("+", tuple(dict.fromkeys(output for each in requests for output in each.problem.outputs)))
    return Formula(str(root), root, {})
