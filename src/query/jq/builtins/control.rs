//! Paths, assignment, and the filters that rewritten programs call.

use std::rc::Rc;

use jaq_core::box_iter::box_once;
use jaq_core::native::{bome, v};
use jaq_core::{Bind, Ctx, Cv, Exn, RunPtr, ValX};

use super::{Data, Native};
use crate::query::jq::value::{Error, Outcome, Value, fail, refuse};

/// How jaq's error starts when a term that is no path is used as one.
const NOT_A_PATH: &str = "invalid path expression with input ";

/// In jq, `null`, `true` and `false` are also the path of an input that equals them.
macro_rules! constant {
    ($name:literal, $value:expr) => {{
        let filter = jaq_core::Native::<Data>::new(|_| box_once(Ok($value))).with_paths(|(_, here)| {
            box_once(if here.0 == $value { Ok(here) } else { Err(Error::path_expr(here.0).into()) })
        });
        ($name, v(0), filter)
    }};
}

pub fn natives() -> Vec<Native> {
    vec![
        constant!("null", Value::Null),
        constant!("true", Value::Bool(true)),
        constant!("false", Value::Bool(false)),
        empty(),
        getpath(),
        over_filters("path", 1, |(mut context, input)| {
            Box::new(paths(&mut context, input).map(|path| Ok(path?.into())))
        }),
        native!("_setpath", |mut input, new, path| input.set_path(steps(&path)?, new).map(|()| input)),
        native!("delpaths", |input, paths| delpaths(input, &paths)),
        over_filters("!update", 2, |call| box_once(update(call))),
        over_filters("!last", 1, |(mut context, input)| {
            let (filter, context) = context.pop_fun();
            box_once(filter.run((context, input)).try_fold(Value::Null, |_, output| output))
        }),
        over_filters("!advance", 1, |call| box_once(advance(call))),
        native!("!insert", |_, object, key, value| insert(object, key, value)),
        native!("!insert", |input, object, key| insert(object, key.clone(), input.get(&key)?)),
        native!("!caught", |error| caught(error)),
        breaking(),
        native!("!location", |_, line_breaks| {
            let line = line_breaks.into_text().len() + 1;
            Ok(Value::object([("file", "<top-level>".into()), ("line", line.into())]))
        }),
    ]
}

pub fn over_filters(name: &'static str, arity: usize, run: RunPtr<Data>) -> Native {
    (name, vec![Bind::Fun(()); arity].into(), jaq_core::Native::<Data>::new(run))
}

fn empty() -> Native {
    let filter = jaq_core::Native::<Data>::new(|_| Box::new(std::iter::empty()));
    ("empty", v(0), filter.with_paths(|_| Box::new(std::iter::empty())))
}

/// What a `break` is to the `try` that catches it.
fn breaking() -> Native {
    fn error<'a>() -> Exn<'a, Value> {
        Error::new(Value::object([("__jq", 0_i64.into())])).into()
    }
    let filter = jaq_core::Native::<Data>::new(|_| box_once(Err(error())));
    ("!break", v(0), filter.with_paths(|_| box_once(Err(error()))))
}

fn getpath() -> Native {
    let filter = jaq_core::Native::<Data>::new(|(mut context, input)| {
        bome(steps(&context.pop_var()).and_then(|steps| input.get_path(steps)))
    });
    let filter = filter.with_paths(|(mut context, (input, path))| {
        let found = steps(&context.pop_var()).and_then(|steps| {
            Ok((input.get_path(steps)?, steps.iter().fold(path, |path, step| path.cons(step.clone()))))
        });
        box_once(found.map_err(Exn::from))
    });
    ("getpath", v(1), filter)
}

fn steps(path: &Value) -> Outcome<&[Value]> {
    path.as_array().ok_or_else(|| fail("Path must be specified as an array"))
}

fn delpaths(mut input: Value, paths: &Value) -> Outcome {
    let paths = paths.as_array().ok_or_else(|| fail("Paths must be specified as an array"))?;
    input.delete_paths(paths.iter().map(steps).collect::<Outcome<_>>()?)?;
    Ok(input)
}

/// The paths of the next filter argument.
fn paths<'a>(
    context: &mut Ctx<'a, Data>,
    input: Value,
) -> impl Iterator<Item = ValX<'a, Vec<Value>, Value>> + use<'a> {
    let (filter, context) = context.pop_fun();
    filter.paths((context, (input, Default::default()))).map(|found| {
        let (_, backwards) = found.map_err(outside_path)?;
        let mut path: Vec<_> = backwards.iter().cloned().collect();
        path.reverse();
        Ok(path)
    })
}

/// Makes [`NOT_A_PATH`] an ordinary error, once it has left the path expression.
fn outside_path(exception: Exn<'_, Value>) -> Exn<'_, Value> {
    match exception.get_err().map(Error::into_val) {
        Ok(error) if is_not_a_path(&error) => fail("Invalid path expression").into(),
        Ok(error) => Error::new(error).into(),
        Err(other) => other,
    }
}

fn is_not_a_path(error: &Value) -> bool {
    error.as_str().is_some_and(|message| message.starts_with(NOT_A_PATH))
}

/// What `catch` sees of an error.
fn caught(error: Value) -> Outcome {
    match error {
        Value::Failure(failure) if failure.catchable => Ok(failure.message().into()),
        Value::Failure(_) => Err(Error::new(error)),
        // jq finds this out only at the end of the path, past any `try` inside it.
        _ if is_not_a_path(&error) => Err(Error::new(error)),
        _ => Ok(error),
    }
}

/// `target |= change`. Where `change` has no output, the path is deleted at the end.
fn update<'a>((mut context, mut value): Cv<'a, Data>) -> ValX<'a, Value> {
    let (change, change_context) = context.pop_fun();
    let targets = paths(&mut context, value.clone()).collect::<Result<Vec<_>, _>>()?;
    let mut deleted = Vec::new();
    for (at, path) in targets.iter().enumerate() {
        // A later path may lead into what is to be deleted, so only the last path may move its value out.
        let old = if at + 1 == targets.len() { value.take_path(path)? } else { value.get_path(path)? };
        match change.run((change_context.clone(), old)).next() {
            Some(new) => value.set_path(path, new?)?,
            None => deleted.push(path.as_slice()),
        }
    }
    value.delete_paths(deleted)?;
    Ok(value)
}

/// A turn of `foreach`: from the outputs of the last update to those of the next.
fn advance<'a>((mut context, state): Cv<'a, Data>) -> ValX<'a, Value> {
    let (update, context) = context.pop_fun();
    let latest = state.into_children()?.pop().unwrap_or_default();
    let mut outputs = Vec::new();
    for output in update.run((context, latest)) {
        if output.is_err() && !outputs.is_empty() {
            let cause = "the update of `foreach` cannot stop after an output; stop in its third part instead";
            return Err(refuse(cause).into());
        }
        outputs.push(output?);
    }
    Ok(outputs.into())
}

fn insert(mut object: Value, key: Value, value: Value) -> Outcome {
    if let Value::Object(fields) = &mut object {
        Rc::make_mut(fields).insert(key.into_key()?, value);
    }
    Ok(object)
}
