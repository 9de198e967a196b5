//! What a template can see.

use std::collections::BTreeMap;
use std::sync::Arc;

use minijinja::value::Object;
use minijinja::{Error, ErrorKind, Value};
use parking_lot::{Mutex, MutexGuard};

use super::{TemplateInput, bytes, page, values};
use crate::common::secret::Redactor;
use crate::common::text;
use crate::config::Machine;
use crate::policy::Moment;

const MAX_FILE_BYTES: u64 = 16 << 20;

/// The values for one fetch. Whatever it reads from the machine counts as secret.
#[derive(Clone)]
pub struct Scope {
    machine: Option<Arc<Machine>>,
    redactor: Arc<Mutex<Redactor>>,
    /// Shared, so that rendering a template does not copy it.
    api: Arc<BTreeMap<String, Value>>,
    pub args: BTreeMap<String, String>,
    pub jwt: Option<String>,
    /// By the wall clock.
    pub now: Moment,
    nonce: [u8; 16],
    request: Option<Value>,
    item: Option<Value>,
    page: Option<Value>,
    previous: Option<Value>,
}

/// What a template sees as `request`.
pub struct RequestView<'a> {
    pub method: &'a str,
    pub host: &'a str,
    pub path: &'a str,
    pub query: &'a str,
    pub url: &'a str,
    pub body: &'a [u8],
}

impl RequestView<'_> {
    pub(super) const PARTS: [&'static str; 6] = ["method", "host", "path", "query", "url", "body"];
}

struct Environment {
    machine: Arc<Machine>,
    redactor: Arc<Mutex<Redactor>>,
}

impl Scope {
    pub fn new(machine: Option<Arc<Machine>>, now: Moment) -> Self {
        Self {
            machine,
            redactor: Arc::default(),
            api: Arc::default(),
            args: BTreeMap::new(),
            jwt: None,
            now,
            nonce: rand::random(),
            request: None,
            item: None,
            page: None,
            previous: None,
        }
    }

    /// `now` and `nonce` are the same throughout a request, and new for the next.
    pub fn begin_request(&mut self, now: Moment) {
        (self.now, self.nonce, self.request) = (now, rand::random(), None);
    }

    pub fn set_request(&mut self, RequestView { method, host, path, query, url, body }: RequestView<'_>) {
        let parts = [method, host, path, query, url, &bytes::as_readable_text(body)].map(Value::from);
        self.request = Some(Value::from_pairs(RequestView::PARTS.into_iter().zip(parts)));
    }

    pub fn set_api(&mut self, name: &str, input: TemplateInput) {
        Arc::make_mut(&mut self.api).insert(name.into(), input.0);
    }

    /// The scope of one item's requests. Its redactor starts empty, so that none grows with the list.
    pub fn for_item(&self, item: &serde_json::Value) -> Self {
        Self { item: Some(values::from_json(item)), redactor: Arc::default(), ..self.clone() }
    }

    /// The scope of one of many requests that are made from this one, with a redactor that starts empty.
    pub fn for_request(&self, now: Moment) -> Self {
        let mut scope = Self { redactor: Arc::default(), ..self.clone() };
        scope.begin_request(now);
        scope
    }

    /// A scope in which time, chance and the request are always the same.
    pub fn frozen(&self) -> Self {
        let (now, nonce, jwt) = (Moment::default(), [0; 16], Some(String::new()));
        let mut scope = Self { now, nonce, jwt, redactor: Arc::default(), ..self.clone() };
        scope.set_request(RequestView { method: "", host: "", path: "", query: "", url: "", body: &[] });
        scope
    }

    pub fn set_page(&mut self, page: Option<&serde_json::Value>) {
        self.page = page.map(values::from_json);
    }

    pub(super) fn has_page(&self) -> bool {
        self.page.is_some()
    }

    pub fn set_previous(&mut self, input: TemplateInput) {
        self.previous = Some(input.0);
    }

    /// As it was for the entry's first fetch; `None` if this is that one.
    pub(super) fn without_previous(&self) -> Option<Self> {
        self.previous.as_ref().map(|_| Self { previous: None, ..self.clone() })
    }

    pub fn redactor(&self) -> MutexGuard<'_, Redactor> {
        self.redactor.lock()
    }

    pub(super) fn context(&self, source: &str) -> Value {
        let mut names = vec![
            ("api", Value::from_dyn_object(self.api.clone())),
            ("args", Value::from_pairs(self.args.clone())),
            ("now", values::time(self.now)),
            (values::PRECISE_NOW, self.now.utc().timestamp_millis().into()),
            ("nonce", uuid::Builder::from_random_bytes(self.nonce).into_uuid().to_string().into()),
        ];
        names.extend(self.request.clone().map(|request| ("request", request)));
        names.extend(self.item.clone().map(|item| ("item", item)));
        for (name, value) in [("page", &self.page), ("previous", &self.previous)] {
            let none = || (!page::asks_if_defined(source, name)).then(|| Value::from(()));
            names.extend(value.clone().or_else(none).map(|value| (name, value)));
        }
        names.extend(self.jwt.as_ref().map(|jwt| ("jwt", jwt.into())));
        if let Some(machine) = self.machine.clone() {
            let environment = Arc::new(Environment { machine, redactor: self.redactor.clone() });
            names.push(("env", Value::from_dyn_object(environment.clone())));
            names.push(("file", Value::from_function(move |path: &str| environment.file(path))));
        }
        Value::from_pairs(names)
    }
}

impl Environment {
    fn file(&self, path: &str) -> Result<String, Error> {
        let mut text = text::read_file(&self.machine.path(path), MAX_FILE_BYTES).map_err(|error| {
            Error::new(ErrorKind::InvalidOperation, format!("cannot read the file `{path}`: {error}"))
                .with_source(error)
        })?;
        text.truncate(text.strip_suffix('\n').map_or(text.len(), str::len));
        let mut redactor = self.redactor.lock();
        redactor.learn(&text);
        if let Ok(json) = serde_json::from_str(&text) {
            redactor.learn_json(&json);
        }
        Ok(text)
    }
}

impl Object for Environment {
    fn get_value(self: &Arc<Self>, name: &Value) -> Option<Value> {
        let value = self.machine.variable(name.as_str()?)?;
        self.redactor.lock().learn(&value);
        Some(value.into())
    }
}

impl std::fmt::Debug for Environment {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.write_str("env")
    }
}
