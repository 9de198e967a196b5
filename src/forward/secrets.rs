//! Finds the credentials in what a forward adds to a request. One that is missed can be echoed, and a setting that is
//! taken for one is starred out of every reply that has it.

use std::sync::LazyLock;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use http::header::AUTHORIZATION;
use percent_encoding::percent_decode_str;
use regex::Regex;

use crate::common::credential_name::{
    Likelihood, is_credential_name, is_label, is_well_known_key, letters, looks_like_a_key,
    names_a_credential,
};
use crate::common::failure::Failure;
use crate::config::{Authorization, Dependency, ForwardSpec, Scope, Template, pattern};
use crate::upstream::Outgoing;

/// A name with its fields, such as `api.login['token']`, or a string.
static TERM: LazyLock<Regex> = LazyLock::new(|| pattern(r#"[\w./\[\]'"-]+"#));

struct Search<'a> {
    spec: &'a ForwardSpec,
    request: &'a Outgoing,
    /// Its redactor knows what was read from the machine or from secret entries.
    scope: &'a Scope,
    found: Vec<String>,
}

/// `request` has the parts that are the same for every request.
pub fn in_fixed_parts(spec: &ForwardSpec, request: &Outgoing, scope: &Scope) -> Result<Vec<String>, Failure> {
    let mut search = Search { spec, request, scope, found: Vec::new() };
    if spec.request.url.as_ref().is_some_and(|url| inserts_credential(url.template(), &spec.dependencies)) {
        search.note_parts_of(&percent_decode_str(request.url.path()).decode_utf8_lossy());
    }
    search.in_fields(|template| !template.varies());
    if let Some(Authorization::Aws(keys)) = spec.request.authorization.as_deref() {
        for template in [&keys.access_key_id, &keys.secret_access_key].into_iter().chain(&keys.session_token)
        {
            search.found.push(template.render(scope)?.trim().into());
        }
    }
    Ok(search.found)
}

/// `request` has been signed.
pub fn in_signed_parts(spec: &ForwardSpec, request: &Outgoing, scope: &Scope) -> Vec<String> {
    let mut search = Search { spec, request, scope, found: Vec::new() };
    search.in_fields(Template::varies);
    search.found
}

impl Search<'_> {
    /// Looks at the authorization, and at the headers and parameters whose templates are `chosen`.
    fn in_fields(&mut self, chosen: fn(&Template) -> bool) {
        let (spec, request) = (&self.spec.request, self.request);
        for (name, template) in spec.headers.iter().filter(|(_, template)| chosen(template)) {
            let Some(value) = request.headers.get(name) else { continue };
            let value = String::from_utf8_lossy(value.as_bytes());
            self.in_field(name.as_str(), template, &value, is_credential_name(name.as_str()));
        }
        let query = request.path_and_query().1.unwrap_or_default();
        for (name, template) in spec.query.iter().filter(|(_, template)| chosen(template)) {
            let pairs = form_urlencoded::parse(query.as_bytes());
            let Some((_, value)) = pairs.filter(|(other, _)| other == name).last() else { continue };
            // Masking what is no credential would damage replies, so `group_key = "created_at"` must not count.
            let could_be_one = template.may_insert_a_secret() || looks_like_a_key(&value);
            let is_named =
                Likelihood::of(name) >= Likelihood::VeryLikely || (is_credential_name(name) && could_be_one);
            self.in_field(name, template, &value, is_named);
        }
        self.in_authorization();
    }

    /// `is_named` says whether the field's name shows that its value is a credential.
    fn in_field(&mut self, name: &str, template: &Template, value: &str, is_named: bool) {
        let is_signature = template.uses_request() && Likelihood::of(name) >= Likelihood::Likely;
        if template.varies() && !template.may_insert_a_secret() && !is_signature {
            return;
        }
        // Any entry in a header is kept secret, so that alone says little.
        let could_be_one = !is_label(name) && looks_like_a_key(value);
        let entries = if could_be_one { &self.spec.dependencies[..] } else { &[] };
        if is_named || is_signature || is_well_known_key(name, value) || inserts_credential(template, entries)
        {
            self.note(value.trim());
        }
    }

    fn in_authorization(&mut self) {
        let Some(header) = self.request.headers.get(AUTHORIZATION) else { return };
        let header = String::from_utf8_lossy(header.as_bytes());
        match self.spec.request.authorization.as_deref() {
            Some(Authorization::Bearer(_)) => self.note(&header),
            Some(Authorization::Basic { user, .. }) => {
                self.in_basic(user, &header);
                self.note(&header);
            }
            Some(Authorization::Aws(_)) => self.found.extend(header.rsplit('=').next().map(String::from)),
            Some(Authorization::Digest { .. }) | None => {}
        }
    }

    /// Many APIs take their key as the user, with no password or a fixed word for one.
    fn in_basic(&mut self, user_template: &Template, header: &str) {
        let pair = STANDARD.decode(header.trim_start_matches("Basic ")).unwrap_or_default();
        let pair = String::from_utf8_lossy(&pair);
        let Some((user, password)) = pair.split_once(':') else { return };
        let is_user_the_key =
            password.is_empty() || (is_stand_in(password) && looks_like_a_key(user) && !user.contains('@'));
        if is_user_the_key || inserts_credential(user_template, &[]) {
            self.found.push(user.into());
        }
        if !is_stand_in(password) {
            self.found.push(password.into());
        }
    }

    fn note(&mut self, credential: &str) {
        self.found.push(credential.into());
        self.found.extend(credential.split_once(' ').map(|(_scheme, token)| token.into()));
        self.note_parts_of(credential);
    }

    fn note_parts_of(&mut self, text: &str) {
        self.found
            .extend(self.scope.redactor().secrets().filter(|part| text.contains(part.as_str())).cloned());
    }
}

/// Whether the names alone show that this header or parameter is a credential. A setting that is taken for one could
/// change with no effect on the cache, so only a telling word counts here, and not a short one such as `sid`.
pub fn holds_credential(name: &str, template: &Template) -> bool {
    let has_telling_word = |name: &str| names_a_credential(name) && !is_label(name);
    has_telling_word(name) || inserts_named(template, &[], has_telling_word)
}

/// Whether a placeholder gives a credential, by the name of the very field that it uses. An entry that is among the
/// credentials of `dependencies` counts too, if it is used whole.
fn inserts_credential(template: &Template, dependencies: &[Dependency]) -> bool {
    inserts_named(template, dependencies, is_credential_name)
}

fn inserts_named(
    template: &Template,
    dependencies: &[Dependency],
    is_credential_name: fn(&str) -> bool,
) -> bool {
    let is_credential =
        |name: &str| dependencies.iter().any(|used| used.as_credential && *used.name == *name);
    template.code().flat_map(|code| TERM.find_iter(code)).any(|term| {
        let term = term.as_str().trim_matches('-');
        let mut names = term.split(['.', '[', ']', '\'', '"']).filter(|name| !name.is_empty());
        let (Some("api"), Some(entry)) = (names.next(), names.next()) else {
            return term == "jwt" || term.rsplit('/').next().is_some_and(is_credential_name);
        };
        match names.rfind(|field| !is_vague(field)) {
            Some(field) => is_credential_name(field),
            None => is_credential_name(entry) || (is_credential(entry) && !is_label(entry)),
        }
    })
}

/// Whether a field's name says nothing by itself, so that the name of what holds it must decide.
fn is_vague(field: &str) -> bool {
    field.bytes().all(|byte| byte.is_ascii_digit())
        || matches!(&*letters(field), "value" | "data" | "result" | "jwt" | "sid" | "bearer" | "access")
}

/// What APIs that take their key as the Basic user ask for as the password.
fn is_stand_in(password: &str) -> bool {
    password.len() <= 3 || matches!(&*letters(password), "apitoken" | "apikey" | "token" | "xoauthbasic")
}
