//! Rewrites each construct that jaq runs differently from jq into ones that it runs alike.

use jaq_core::load::lex::StrPart;
use jaq_core::load::parse::BinaryOp;
use jaq_core::ops::Math;
use jaq_core::path::{Opt, Part};

use super::outputs::{is_direct_path, is_plain, is_single};
use super::patterns::{Pattern, destructure, without_alternatives};
use super::terms::{array, binary, bind, call, pipe, step, string, try_catch};
use super::{Definition, Term};

type Operator<'s> = BinaryOp<&'s str>;

pub struct Rewriter<'s> {
    source: &'s str,
    /// The name of each filter called so far.
    calls: Vec<&'s str>,
    /// The labels in scope, with `None` for each `try` among them.
    labels: Vec<Option<&'s str>>,
}

impl<'s> Rewriter<'s> {
    pub fn new(source: &'s str) -> Self {
        Self { source, calls: Vec::new(), labels: Vec::new() }
    }

    pub fn has_called(&self, name: &str) -> bool {
        self.calls.contains(&name)
    }

    /// In jq, a parameter `$name` can also be called as the filter `name`.
    pub fn definition(&mut self, Definition { name, mut args, body }: Definition<'s>) -> Definition<'s> {
        let earlier = self.calls.len();
        let mut body = self.term(body);
        let is_called = |filter| self.calls[earlier..].contains(&filter);
        if args.iter().filter_map(|parameter| parameter.strip_prefix('$')).any(is_called) {
            for parameter in args.iter_mut().rev().filter(|parameter| parameter.starts_with('$')) {
                let variable = std::mem::replace(parameter, &parameter[1..]);
                body = bind(call(parameter, []), variable, body);
            }
        }
        Definition { name, args, body }
    }

    pub fn term(&mut self, term: Term<'s>) -> Term<'s> {
        match term {
            Term::Var(name @ "$__loc__") => self.location(name),
            Term::Id | Term::Recurse | Term::Num(_) | Term::Var(_) | Term::Arr(None) => term,
            Term::Arr(Some(items)) => array(self.term(*items)),
            Term::Neg(inner) => Term::Neg(Box::new(self.term(*inner))),
            Term::Str(format, parts) => self.interpolation(format, parts),
            Term::Obj(entries) => self.object(entries),
            Term::BinOp(left, operator, right) => self.operation(*left, operator, *right),
            Term::Path(base, path) => {
                let base = self.term(*base);
                path.0.into_iter().fold(base, |base, (part, opt)| self.path_step(base, part, opt))
            }
            Term::Label(name, body) => Term::Label(name, Box::new(self.within(Some(name), *body))),
            Term::Break(name) => self.break_to(name),
            Term::TryCatch(body, handler) => {
                let body = self.within(None, *body);
                try_catch(body, handler.map_or(call("empty", []), |handler| self.term(*handler)))
            }
            Term::Fold(kind, source, pattern, arguments) => self.fold(kind, *source, pattern, arguments),
            Term::IfThenElse(branches, otherwise) => Term::IfThenElse(
                branches.into_iter().map(|(test, then)| (self.term(test), self.term(then))).collect(),
                otherwise.map(|otherwise| Box::new(self.term(*otherwise))),
            ),
            Term::Def(definitions, body) => Term::Def(
                definitions.into_iter().map(|definition| self.definition(definition)).collect(),
                Box::new(self.term(*body)),
            ),
            Term::Call(name, arguments) => {
                self.calls.push(name);
                Term::Call(name, self.terms(arguments))
            }
        }
    }

    fn terms(&mut self, terms: Vec<Term<'s>>) -> Vec<Term<'s>> {
        terms.into_iter().map(|term| self.term(term)).collect()
    }

    fn pattern(&mut self, pattern: Pattern<'s>) -> Pattern<'s> {
        match pattern {
            Pattern::Var(_) => pattern,
            Pattern::Arr(items) => Pattern::Arr(items.into_iter().map(|item| self.pattern(item)).collect()),
            Pattern::Obj(entries) => Pattern::Obj(
                entries.into_iter().map(|(key, value)| (self.term(key), self.pattern(value))).collect(),
            ),
        }
    }

    fn within(&mut self, label: Option<&'s str>, body: Term<'s>) -> Term<'s> {
        self.labels.push(label);
        let body = self.term(body);
        self.labels.pop();
        body
    }

    /// In jq a `break` is an error, so a `try` between it and its label catches it.
    fn break_to(&self, name: &'s str) -> Term<'s> {
        match self.labels.iter().rposition(|label| *label == Some(name)) {
            Some(at) if self.labels[at..].contains(&None) => call("!break", []),
            _ => Term::Break(name),
        }
    }

    fn location(&self, token: &str) -> Term<'s> {
        let before = &self.source[..jaq_core::load::span(self.source, token).start];
        let line_breaks = before.matches('\n').map(|_| StrPart::Char('\n')).collect();
        call("!location", [Term::Str(None, line_breaks)])
    }

    fn interpolation(&mut self, format: Option<&'s str>, parts: Vec<StrPart<&'s str, Term<'s>>>) -> Term<'s> {
        self.calls.extend(format);
        let parts = parts.into_iter().map(|part| match part {
            StrPart::Term(term) => StrPart::Term(self.term(term)),
            plain => plain,
        });
        let whole = Term::Str(format, parts.collect());
        match whole {
            Term::Str(_, parts) if !is_single(&whole) => {
                let pieces = parts.into_iter().map(|part| Term::Str(format, vec![part]));
                pieces
                    .reduce(|left, right| right_first(left, BinaryOp::Math(Math::Add), right))
                    .unwrap_or_default()
            }
            whole => whole,
        }
    }

    /// Field by field. jaq would lose the error of one field when a later one has no output.
    fn object(&mut self, entries: Vec<(Term<'s>, Option<Term<'s>>)>) -> Term<'s> {
        entries.into_iter().fold(Term::Obj(Vec::new()), |object, entry| match entry {
            (variable @ Term::Var(name), None) => {
                call("!insert", [object, string(&name[1..]), self.term(variable)])
            }
            (key, None) => call("!insert", [object, self.term(key)]),
            (key, Some(value)) => call("!insert", [object, self.term(key), self.term(value)]),
        })
    }

    /// jq goes through a step's keys in its outer loop, and through what they index in the inner one.
    fn path_step(&mut self, base: Term<'s>, part: Part<Term<'s>>, opt: Opt) -> Term<'s> {
        let part = match part {
            Part::Index(index) => Part::Index(self.term(index)),
            Part::Range(start, end) => {
                Part::Range(start.map(|start| self.term(start)), end.map(|end| self.term(end)))
            }
        };
        let is_order_free = match &part {
            Part::Index(index) => is_plain(index) || (is_single(index) && is_single(&base)),
            Part::Range(start, end) => start.iter().chain(end).all(is_plain),
        };
        if is_order_free {
            return step(base, part, opt);
        }
        let mut bindings = Vec::new();
        let mut bound = |variable, key| {
            bindings.push((variable, key));
            Term::Var(variable)
        };
        let part = match part {
            Part::Index(index) => Part::Index(bound("$!key", index)),
            Part::Range(start, end) => {
                Part::Range(start.map(|start| bound("$!start", start)), end.map(|end| bound("$!end", end)))
            }
        };
        bindings.into_iter().rfold(step(base, part, opt), |body, (variable, key)| bind(key, variable, body))
    }

    fn operation(&mut self, left: Term<'s>, operator: Operator<'s>, right: Term<'s>) -> Term<'s> {
        let (left, operator, right) = regroup(left, operator, right);
        let (left, right) = (self.term(left), self.term(right));
        match operator {
            BinaryOp::Pipe(None) => pipe(keep_bytes(left, &right), right),
            BinaryOp::Pipe(Some(pattern)) => destructure(left, self.pattern(pattern), right),
            BinaryOp::Math(_) | BinaryOp::Cmp(_) => right_first(left, operator, right),
            BinaryOp::Alt if !is_single(&left) => {
                // jaq drops the false outputs, but not their paths.
                let if_true = Term::IfThenElse(vec![(Term::Id, Term::Id)], Some(Box::new(call("empty", []))));
                binary(pipe(left, if_true), operator, right)
            }
            BinaryOp::Assign | BinaryOp::Update | BinaryOp::UpdateMath(_) | BinaryOp::UpdateAlt => {
                assignment(left, operator, right)
            }
            BinaryOp::Comma | BinaryOp::Alt | BinaryOp::And | BinaryOp::Or => binary(left, operator, right),
        }
    }

    /// jq carries on from the last output of an update, or from `null`. jaq would branch on each.
    fn fold(
        &mut self,
        kind: &'s str,
        source: Term<'s>,
        pattern: Pattern<'s>,
        arguments: Vec<Term<'s>>,
    ) -> Term<'s> {
        let (source, pattern) = without_alternatives(self.term(source), self.pattern(pattern));
        let mut arguments = self.terms(arguments);
        match (kind, &mut arguments[..]) {
            (_, [_, update, ..]) if is_single(update) => {}
            ("reduce", [_, update]) => *update = call("!last", [std::mem::take(update)]),
            ("foreach", [start, update, extract @ ..]) if extract.len() <= 1 => {
                // The state becomes the array of the latest update's outputs.
                let each = step(Term::Id, Part::Range(None, None), Opt::Essential);
                arguments = vec![
                    pipe(std::mem::take(start), array(Term::Id)),
                    call("!advance", [std::mem::take(update)]),
                    pipe(each, extract.first_mut().map(std::mem::take).unwrap_or_default()),
                ];
            }
            _ => {}
        }
        Term::Fold(kind, Box::new(source), pattern, arguments)
    }
}

/// In jq, `%` binds no tighter than `*` and `/`, and `//` binds looser than an assignment.
fn regroup<'s>(
    left: Term<'s>,
    operator: Operator<'s>,
    right: Term<'s>,
) -> (Term<'s>, Operator<'s>, Term<'s>) {
    let multiplies = matches!(operator, BinaryOp::Math(Math::Mul | Math::Div));
    let assigns = matches!(
        operator,
        BinaryOp::Assign | BinaryOp::Update | BinaryOp::UpdateMath(_) | BinaryOp::UpdateAlt
    );
    match (left, right) {
        (left, Term::BinOp(middle, outer @ BinaryOp::Math(Math::Rem), right)) if multiplies => {
            (binary(left, operator, *middle), outer, *right)
        }
        (left, Term::BinOp(middle, BinaryOp::Alt, right)) if assigns => {
            (binary(left, operator, *middle), BinaryOp::Alt, *right)
        }
        (Term::BinOp(left, BinaryOp::Alt, middle), right) if assigns => {
            (*left, BinaryOp::Alt, binary(*middle, operator, right))
        }
        (left, right) => (left, operator, right),
    }
}

/// jq goes through the right operand's outputs in its outer loop, and jaq through the left's.
fn right_first<'s>(left: Term<'s>, operator: Operator<'s>, right: Term<'s>) -> Term<'s> {
    if is_plain(&left) || is_plain(&right) || (is_single(&left) && is_single(&right)) {
        return binary(left, operator, right);
    }
    bind(right, "$!right", binary(left, operator, Term::Var("$!right")))
}

/// jq finds all the paths first, and then changes each.
fn assignment<'s>(target: Term<'s>, operator: Operator<'s>, source: Term<'s>) -> Term<'s> {
    let is_one_step = matches!(&target, Term::Path(_, path) if path.0.len() == 1);
    // A deletion at the end of a longer path must not create the steps before it.
    let may_delete = matches!(operator, BinaryOp::Update) && !is_single(&source);
    if is_direct_path(&target) && (is_one_step || !may_delete) {
        return binary(target, operator, source);
    }
    let operand = Term::Var("$!operand");
    let change = match operator {
        BinaryOp::Update => return call("!update", [target, source]),
        BinaryOp::UpdateMath(math) => binary(Term::Id, BinaryOp::Math(math), operand),
        BinaryOp::UpdateAlt => binary(Term::Id, BinaryOp::Alt, operand),
        _ => operand,
    };
    bind(source, "$!operand", call("!update", [target, change]))
}

/// jq's `@base64d` replaces what is not UTF-8, which would spoil jaq's `@base64d | tobytes`.
fn keep_bytes<'s>(term: Term<'s>, next: &Term<'s>) -> Term<'s> {
    match (&term, next) {
        (Term::Call("@base64d", _), Term::Call("tobytes", _)) => call("decode_base64", []),
        (Term::Call("@base64d", _), Term::BinOp(next, BinaryOp::Pipe(_), _)) => keep_bytes(term, next),
        _ => term,
    }
}
