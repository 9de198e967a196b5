//! Puts a program together with the builtins that it uses, for jaq's interpreter.

use jaq_core::compile::Undefined;
use jaq_core::load::{Arena, File, Loader};

use super::builtins::{self, Data};
use super::syntax::{self, Definition, Rewriter};
use super::{QueryFault, VARIABLES};

pub type Filter = jaq_core::Filter<Data>;

/// jaq takes its main program as text only, so that text calls the rewritten tree by this name.
const MAIN: &str = "__freshd_main";

/// What jq has for its command line, and that has no meaning for a reply.
const INPUTS: [&str; 4] = ["input", "inputs", "input_filename", "input_line_number"];
const MODULES: [&str; 4] = ["modulemeta", "get_search_list", "get_jq_origin", "get_prog_origin"];

pub enum Mistake {
    Invalid(QueryFault),
    /// The program calls `env` and is otherwise sound.
    Environment(QueryFault),
}

impl Mistake {
    pub fn into_fault(self) -> QueryFault {
        let (Self::Invalid(fault) | Self::Environment(fault)) = self;
        fault
    }
}

pub fn compile(source: &str) -> Result<Filter, Mistake> {
    let source = syntax::join_surrogates(source);
    let mut rewriter = Rewriter::new(&source);
    let body = rewriter.term(syntax::parse(&source).map_err(Mistake::Invalid)?);

    // A definition calls only earlier ones, so one pass backwards finds all that are needed.
    let mut definitions = vec![Definition { name: MAIN, args: Vec::new(), body }];
    for definition in builtins::definitions().iter().rev() {
        if rewriter.has_called(definition.name) {
            definitions.push(rewriter.definition(definition.clone()));
        }
    }
    definitions.reverse();

    let arena = Arena::default();
    let modules = Loader::new(definitions).load(&arena, File { code: MAIN, path: () });
    let modules = modules.map_err(|_| Mistake::Invalid(uncompilable()))?;
    let compiler = jaq_core::Compiler::default().with_funs(builtins::natives()).with_global_vars(VARIABLES);
    compiler
        .compile(modules)
        .map_err(|errors| explain(errors.into_iter().flat_map(|(_, names)| names).collect()))
}

pub fn uncompilable() -> QueryFault {
    QueryFault::new("the jq program could not be compiled", "simplify it")
}

fn explain(unknown: Vec<(&str, Undefined)>) -> Mistake {
    let uses = |names: &[&str]| unknown.iter().map(|(name, _)| *name).find(|name| names.contains(name));
    if let Some(name) = uses(&["env", "$ENV"]) {
        let fault = QueryFault::new(
            format!("the jq program uses `{name}`, but it runs with no environment"),
            "write the value in the program, or use `command`",
        );
        let is_all = unknown.iter().all(|name| matches!(name, ("env", Undefined::Filter(0))));
        return if is_all { Mistake::Environment(fault) } else { Mistake::Invalid(fault) };
    }
    Mistake::Invalid(if let Some(name) = uses(&INPUTS) {
        QueryFault::new(format!("the jq program uses `{name}`, but the reply is its only input"), "use `.`")
    } else if let Some(name) = uses(&MODULES) {
        QueryFault::new(format!("the jq program uses `{name}`, but there are no modules"), "remove it")
    } else {
        let names: Vec<_> =
            unknown.iter().map(|(name, kind)| format!("{} `{name}`", kind.as_str())).collect();
        QueryFault::new(
            format!("the jq program uses the unknown {}", names.join(" and ")),
            format!(
                "check its spelling and its number of arguments; the variables are {}",
                VARIABLES.join(", ")
            ),
        )
    })
}
