//! Reads the values that need more than their own text: templates, programs and paths.

use std::cell::{Cell, RefCell};
use std::collections::{HashMap, HashSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use http::HeaderName;

use super::Dependency;
use super::query_cache::QueryCache;
use crate::common::credential_name::is_surely_a_credential;
use crate::config::fault::{Fault, Parsed};
use crate::config::node::{Data, Node, Span};
use crate::config::section::Section;
use crate::config::template::{JsonTemplate, Reference, Scope, Template, UrlTemplate};
use crate::config::{Machine, Sources, scalar};
use crate::policy::Moment;

/// What is shared by all the entries of one load.
#[derive(Default)]
pub struct Context<'a> {
    /// `None` confines entries: no environment, files or programs.
    pub machine: Option<&'a Arc<Machine>>,
    /// Files that templates name and that are not there yet.
    pub missing_files: RefCell<Vec<String>>,
    /// Files that credentials are read from.
    pub credential_files: RefCell<HashSet<PathBuf>>,
    /// Files that are read once, with the config: certificates, and the keys of clients.
    pub loaded_files: RefCell<Sources>,
    queries: QueryCache,
}

/// What the text of a template is to its request.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Role {
    Data,
    /// What a request shows as it is, such as a token.
    Credential,
    /// What tokens and signatures are made from, such as a password.
    Key,
}

impl Role {
    fn of_field(name: &str) -> Self {
        if is_surely_a_credential(name) { Self::Credential } else { Self::Data }
    }
}

/// The names that only some of an entry's templates can use.
#[derive(Clone, Copy, Default)]
pub struct Offer {
    pub item: bool,
    pub page: bool,
    /// `page` has a value on the first page too.
    pub first_page: bool,
    pub previous: bool,
}

/// Reads for one entry, and remembers what its templates use.
pub struct Reader<'a> {
    context: &'a Context<'a>,
    args: &'a [String],
    has_jwt: bool,
    sees_request: Cell<bool>,
    offer: Cell<Offer>,
    reads_items: Cell<bool>,
    /// What the templates so far refer to.
    met: RefCell<Vec<Reference>>,
    dependencies: RefCell<Vec<Dependency>>,
    /// The index of each name in `dependencies`, of which there may be thousands.
    dependency_indexes: RefCell<HashMap<String, usize>>,
    variables: RefCell<Vec<String>>,
    mistakes: RefCell<Vec<(Span, Fault)>>,
}

/// What a [`Reader`] has met in one entry.
pub struct Findings {
    pub dependencies: Vec<Dependency>,
    /// The environment variables used, as `NAME=value`.
    pub variables: Vec<String>,
    pub mistakes: Vec<(Span, Fault)>,
}

impl<'a> Context<'a> {
    pub fn on(machine: &'a Arc<Machine>) -> Self {
        Self { machine: Some(machine), ..Self::default() }
    }
}

impl<'a> Reader<'a> {
    pub fn new(context: &'a Context<'a>, args: &'a [String], has_jwt: bool) -> Self {
        let (sees_request, offer, reads_items, met, dependencies, variables, mistakes) = Default::default();
        Self {
            context,
            args,
            has_jwt,
            sees_request,
            offer,
            reads_items,
            met,
            dependencies,
            dependency_indexes: RefCell::default(),
            variables,
            mistakes,
        }
    }

    pub fn finish(self) -> Findings {
        Findings {
            dependencies: self.dependencies.into_inner(),
            variables: self.variables.into_inner(),
            mistakes: self.mistakes.into_inner(),
        }
    }

    /// For a mistake that an earlier release let pass. It fails `check` and this entry, and no other.
    pub fn fail_entry(&self, node: &Node, fault: Fault) {
        self.mistakes.borrow_mut().push((node.span.clone(), fault));
    }

    /// Lets the templates that `read` reads use `request`.
    pub fn seeing_request<T>(&self, read: impl FnOnce() -> T) -> T {
        self.sees_request.set(true);
        let result = read();
        self.sees_request.set(false);
        result
    }

    /// Lets the templates that `read` reads use the names in `offer`, and no others of their kind.
    pub fn offering<T>(&self, offer: Offer, read: impl FnOnce() -> T) -> T {
        let outer = self.offer.replace(offer);
        let result = read();
        self.offer.set(outer);
        result
    }

    pub fn offer(&self) -> Offer {
        self.offer.get()
    }

    /// The template that gives the items of `for_each`.
    pub fn items(&self, node: &Node) -> Parsed<JsonTemplate> {
        self.reads_items.set(true);
        let items = self.json(node);
        self.reads_items.set(false);
        items
    }

    /// Whether a template so far has referred to something that passes `test`.
    pub fn has_met(&self, test: impl Fn(&Reference) -> bool) -> bool {
        self.met.borrow().iter().any(test)
    }

    /// Whether a template so far has used `request`, `nonce`, `hmac` or `hash`.
    pub fn has_met_a_signature(&self) -> bool {
        self.has_met(|met| matches!(met, Reference::Nonce | Reference::Request | Reference::Signature))
    }

    pub(super) fn queries(&self) -> &QueryCache {
        &self.context.queries
    }

    pub fn machine(&self, what: &str) -> Parsed<&'a Arc<Machine>> {
        self.context.machine.ok_or_else(|| {
            Fault::new(
                format!("an entry declared at run time cannot use {what}"),
                "put the entry in the config file",
            )
        })
    }

    pub fn path(&self, node: &Node) -> Parsed<PathBuf> {
        Ok(self.machine("files")?.path(scalar::filled_text(node)?))
    }

    /// Has the config reloaded when this file changes.
    pub fn note_loaded_file(&self, path: &Path) {
        self.context.loaded_files.borrow_mut().note_file(path);
    }

    /// Notes that the path in `node` is that of a private key.
    pub fn note_key_file(&self, node: &Node) {
        self.context.credential_files.borrow_mut().extend(self.path(node));
    }

    pub fn template(&self, node: &Node) -> Parsed<Template> {
        self.template_as(Role::Data, node)
    }

    /// A template that goes into `bearer`, `basic` or `headers`.
    pub fn credential(&self, node: &Node) -> Parsed<Template> {
        self.template_as(Role::Credential, node)
    }

    /// A template that gives a client secret, a password, a refresh token or a signing key.
    pub fn key(&self, node: &Node) -> Parsed<Template> {
        self.template_as(Role::Key, node)
    }

    fn template_as(&self, role: Role, node: &Node) -> Parsed<Template> {
        let (template, references) = Template::parse(&scalar::spelling(node)?)?;
        self.note(node, &template, references, role)?;
        self.check_first_page(|| template.needs_a_page())?;
        Ok(template)
    }

    pub fn url(&self, node: &Node) -> Parsed<UrlTemplate> {
        let (url, references) = UrlTemplate::parse(scalar::text(node)?)?;
        self.note(node, url.template(), references, Role::Data)?;
        self.check_first_page(|| url.needs_a_page())?;
        url.references_in_user_info()
            .iter()
            .for_each(|reference| self.note_role(reference, Role::Credential));
        Ok(url)
    }

    /// A template that may use `env` and `file` only.
    pub fn setting(&self, node: &Node) -> Parsed<Template> {
        let (template, references) = machine_only(Template::parse(&scalar::spelling(node)?)?)?;
        self.note(node, &template, references, Role::Credential)?;
        Ok(template)
    }

    pub fn url_setting(&self, node: &Node) -> Parsed<UrlTemplate> {
        let (url, references) = machine_only(UrlTemplate::parse(scalar::text(node)?)?)?;
        self.note(node, url.template(), references, Role::Data)?;
        Ok(url)
    }

    /// A [`Self::setting`], filled in now.
    pub fn resolved(&self, node: &Node) -> Parsed<String> {
        let (template, references) = machine_only(Template::parse(scalar::filled_text(node)?)?)?;
        for reference in &references {
            self.check(reference)?;
            self.note_role(reference, Role::Credential);
            if let (Reference::File(Some(name)), Some(machine)) = (reference, self.context.machine) {
                self.note_loaded_file(&machine.path(name));
            }
        }
        let text = template.render(&Scope::new(self.context.machine.cloned(), Moment::default()));
        text.map_err(|failure| Fault::new(failure.message, "create it, or correct the name"))
    }

    pub fn json(&self, node: &Node) -> Parsed<JsonTemplate> {
        self.json_as(Role::Data, node)
    }

    fn json_as(&self, role: Role, node: &Node) -> Parsed<JsonTemplate> {
        Ok(match &node.data {
            Data::Text(_) => JsonTemplate::Text(self.template_as(role, node)?),
            Data::List(items) => {
                JsonTemplate::List(items.iter().map(|item| self.json_as(role, item)).collect::<Parsed<_>>()?)
            }
            Data::Table(fields) => JsonTemplate::Object(
                fields
                    .iter()
                    .map(|field| {
                        Ok((field.name.clone(), self.json_as(Role::of_field(&field.name), &field.node)?))
                    })
                    .collect::<Parsed<_>>()?,
            ),
            _ => JsonTemplate::Fixed(node.to_json()),
        })
    }

    /// A table of parameters, in which a list repeats its name.
    pub fn parameters(&self, table: &Section<'_>) -> Vec<(String, Template)> {
        let parameters = table.fields().iter().flat_map(|field| {
            let role = Role::of_field(&field.name);
            let values = table.read(field, |node| scalar::each(node, |item| self.template_as(role, item)));
            values.into_iter().flatten().map(|value| (field.name.clone(), value))
        });
        parameters.collect()
    }

    pub fn headers(
        table: &Section<'_>,
        read: impl Fn(&HeaderName, &Node) -> Parsed<Template>,
    ) -> Vec<(HeaderName, Template)> {
        let headers = table.fields().iter().filter_map(|field| {
            table.read(field, |node| {
                let name: HeaderName = (field.name.parse()).map_err(|_| {
                    Fault::new("it is not a header name", "use letters, digits and `-`, with no colon")
                })?;
                if matches!(name.as_str(), "content-length" | "transfer-encoding") {
                    return Err(Fault::new("this header is set from the body", "remove it"));
                }
                let value = read(&name, node)?;
                if value.literal().is_some_and(|text| http::HeaderValue::from_bytes(text.as_bytes()).is_err())
                {
                    return Err(Fault::new(
                        "a header cannot hold a line break or control character",
                        "remove it",
                    ));
                }
                Ok((name, value))
            })
        });
        headers.collect()
    }

    fn check_first_page(&self, needs_a_page: impl FnOnce() -> bool) -> Parsed<()> {
        let Offer { page, first_page, .. } = self.offer();
        if page && !first_page && needs_a_page() {
            return Err(Fault::new(
                "there is no `page` to put into this text on the first page",
                "set `pages.start`, or write {{ page | tojson }} for null or {{ page or '' }} for nothing",
            ));
        }
        Ok(())
    }

    fn note(&self, node: &Node, template: &Template, references: Vec<Reference>, role: Role) -> Parsed<()> {
        if let Some(fault) = template.unknown_call() {
            self.fail_entry(node, fault);
        }
        for reference in &references {
            self.check(reference)?;
            self.note_role(reference, role);
            if let Reference::Env { name, .. } = reference {
                let value = self.context.machine.and_then(|machine| machine.variable(name));
                self.variables.borrow_mut().extend(value.map(|value| format!("env.{name}={value}")));
            }
        }
        if references.contains(&Reference::Signature) {
            template.references_in_keys().iter().for_each(|key| self.note_role(key, Role::Key));
        }
        self.met.borrow_mut().extend(references);
        Ok(())
    }

    fn note_role(&self, reference: &Reference, role: Role) {
        let (as_credential, as_key) = (role >= Role::Credential, role == Role::Key);
        match reference {
            Reference::Api(name) => {
                let (as_items, in_request) = (self.reads_items.get(), !self.reads_items.get());
                let (as_credential, as_key) = (as_credential && in_request, as_key && in_request);
                let mut dependencies = self.dependencies.borrow_mut();
                let index =
                    *self.dependency_indexes.borrow_mut().entry(name.clone()).or_insert(dependencies.len());
                match dependencies.get_mut(index) {
                    Some(known) => {
                        known.as_credential |= as_credential;
                        known.as_key |= as_key;
                        known.as_items |= as_items;
                        known.in_request |= in_request;
                    }
                    None => dependencies.push(Dependency {
                        name: name.as_str().into(),
                        as_credential,
                        as_key,
                        as_items,
                        in_request,
                    }),
                }
            }
            Reference::File(Some(path)) if as_credential => {
                let path = self.context.machine.map(|machine| machine.path(path));
                self.context.credential_files.borrow_mut().extend(path);
            }
            _ => {}
        }
    }

    fn check(&self, reference: &Reference) -> Parsed<()> {
        match reference {
            Reference::Env { name, optional }
                if self.machine("`env`")?.variable(name).is_none() && !optional =>
            {
                let remedy = format!("set {name} in the environment or in an `env_file`");
                Err(Fault::new(format!("the environment variable {name} is not set"), remedy))
            }
            Reference::File(path) => {
                let machine = self.machine("`file`")?;
                let missing = path.iter().filter(|path| !machine.path(path).exists());
                self.context.missing_files.borrow_mut().extend(missing.cloned());
                Ok(())
            }
            Reference::Argument(name) if !self.args.contains(name) => {
                Err(Fault::new(format!("`args.{name}` is not declared"), format!("add args = [\"{name}\"]")))
            }
            Reference::Item if !self.offer().item => Err(Fault::new(
                "there is no `item` here",
                "use it in the request of an entry that has `for_each`",
            )),
            Reference::Page if !self.offer().page => Err(Fault::new(
                "there is no `page` here",
                "use it in the request of an entry that has `pages`",
            )),
            Reference::Previous if !self.offer().previous => {
                Err(Fault::new("there is no `previous` here", "use it in the entry's request or `value`"))
            }
            Reference::Jwt if !self.has_jwt => {
                Err(Fault::new("there is no `jwt` to insert", "add a `jwt` table with a `key` to the entry"))
            }
            Reference::Request if !self.sees_request.get() => Err(Fault::new(
                "`request` is not complete yet when this is filled in",
                "use it in `headers`, `bearer` or `query`",
            )),
            _ => Ok(()),
        }
    }
}

fn machine_only<T>(parsed: (T, Vec<Reference>)) -> Parsed<(T, Vec<Reference>)> {
    let is_allowed = |found: &Reference| {
        matches!(found, Reference::Env { .. } | Reference::File(_) | Reference::Signature)
    };
    if parsed.1.iter().all(is_allowed) {
        return Ok(parsed);
    }
    Err(Fault::new("only `env` and `file` can be used here", "remove the other placeholders"))
}
