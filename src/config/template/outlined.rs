//! Another entry's value as a template sees it. Of a large one, only the parts that are used are parsed.

use std::sync::Arc;

use bytes::Bytes;
use minijinja::Value;
use minijinja::value::{Enumerator, Object, ObjectRepr};
use quick_cache::Weighter;
use quick_cache::sync::Cache;

use super::values::from_json;
use crate::common::content::{Content, JsonError, Media};
use crate::common::offload::{LIGHT_WORK, blocking, offload_if_large};
use crate::json::parse_tree;
use crate::json::{Children, Outline};

/// An array or object up to this size is parsed whole when it is used.
const READ_WHOLE: usize = 1024;
const REMEMBERED_BYTES: u64 = 32 << 20;
const USUAL_COUNT: usize = 64;

pub struct TemplateInput(pub(super) Value);

/// The outlines of large values, by entry and version, so that all users of a value share one pass over it.
pub struct Outlines(Cache<Version, Outline, ByMemory>);

#[derive(Clone, PartialEq, Eq, Hash)]
struct Version {
    entry: Box<str>,
    hash: u64,
    size: usize,
}

#[derive(Clone)]
struct ByMemory;

/// An array or object whose children are parsed when they are asked for.
struct Outlined {
    document: Bytes,
    children: Arc<Children>,
}

impl TemplateInput {
    pub async fn of(content: &Content) -> Result<Self, JsonError> {
        let outline = if is_large_json(content) { outline(content).await } else { None };
        Self::with(outline, content).await
    }

    async fn with(outline: Option<Outline>, content: &Content) -> Result<Self, JsonError> {
        if let Some(children) = outline.and_then(|outline| outline.children) {
            return Ok(Self(Value::from_object(Outlined { document: content.body.clone(), children })));
        }
        let content = content.clone();
        offload_if_large(content.body.len(), move || Ok(Self(from_json(&content.tree()?)))).await
    }
}

impl Outlines {
    /// `hash` is that of `content`, which is the value of `entry`.
    pub async fn input(&self, entry: &str, hash: u64, content: &Content) -> Result<TemplateInput, JsonError> {
        if !is_large_json(content) {
            return TemplateInput::with(None, content).await;
        }
        let version = Version { entry: entry.into(), hash, size: content.body.len() };
        let outline = self.0.get_or_insert_async(&version, async { outline(content).await.ok_or(()) }).await;
        TemplateInput::with(outline.ok(), content).await
    }
}

impl Default for Outlines {
    fn default() -> Self {
        Self(crate::common::memo::weighted(USUAL_COUNT, REMEMBERED_BYTES, ByMemory))
    }
}

impl Weighter<Version, Outline> for ByMemory {
    fn weight(&self, version: &Version, outline: &Outline) -> u64 {
        (size_of::<Version>() + version.entry.len() + outline.weight()) as u64
    }
}

fn is_large_json(content: &Content) -> bool {
    content.media == Media::Json && content.body.len() > LIGHT_WORK
}

async fn outline(content: &Content) -> Option<Outline> {
    let json = content.body.clone();
    blocking(move || Outline::of(&json, READ_WHOLE)).await
}

fn value_at(outline: &Outline, document: &Bytes) -> Option<Value> {
    match outline.children.clone() {
        Some(children) => Some(Value::from_object(Outlined { document: document.clone(), children })),
        None => Some(from_json(&parse_tree(document.get(outline.span.clone())?).ok()?)),
    }
}

impl Object for Outlined {
    fn repr(self: &Arc<Self>) -> ObjectRepr {
        match *self.children {
            Children::Items(_) => ObjectRepr::Seq,
            Children::Fields(_) => ObjectRepr::Map,
        }
    }

    fn get_value(self: &Arc<Self>, key: &Value) -> Option<Value> {
        let child = match &*self.children {
            Children::Items(items) => items.get(key.as_usize()?),
            Children::Fields(fields) => fields.get(key.as_str()?),
        };
        value_at(child?, &self.document)
    }

    fn enumerate(self: &Arc<Self>) -> Enumerator {
        match &*self.children {
            Children::Items(items) => Enumerator::Seq(items.len()),
            Children::Fields(fields) => {
                Enumerator::Values(fields.keys().map(|name| Value::from(&**name)).collect())
            }
        }
    }

    fn enumerator_len(self: &Arc<Self>) -> Option<usize> {
        Some(match &*self.children {
            Children::Items(items) => items.len(),
            Children::Fields(fields) => fields.len(),
        })
    }
}

impl std::fmt::Debug for Outlined {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.write_str("a large value")
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::common::testing::seeded;
    use crate::config::template::{Scope, Template};
    use crate::json::samples;
    use crate::policy::Moment;

    const USES: &str = "V; V.a; V.a.b; V['é']; V[0]; V[-1]; V[1].a; V[1.0]; V[true]; V[none]; V[1:]; V[::-1]; \
        V | length; V | first; V | last; V | list; V | reverse | list; V | items | list; V | dictsort; V | sort; \
        V | unique | list; V | join('-'); V | string; V | pprint; V | tojson; V | urlencode; V | min; V | sum; \
        V | map(attribute='a', default=0) | list; V | selectattr('a') | list; V | batch(2) | list; V ~ ''; V + V; \
        V == V; V == V.a; V.a < V.b; 'a' in V; 1 in V; V is mapping; V is sequence; V is iterable; not V; \
        V.c | default(7); dict(V, z=1); dict(**V); V.a is defined; V | chain(V) | list; V | zip(V) | list";

    proptest! {
        #![proptest_config(ProptestConfig { cases: 64, ..seeded() })]

        #[test]
        fn a_template_cannot_tell_an_outline_from_a_tree(json in samples::container(), read_whole in 0..20_usize) {
            let whole = from_json(&parse_tree(json.as_bytes()).unwrap());
            let outlined = value_at(&Outline::of(json.as_bytes(), read_whole).unwrap(), &json.into()).unwrap();
            for expression in USES.split("; ") {
                let template = Template(format!("{{{{ {} }}}}", expression.replace('V', "api.v")).into());
                let [from_tree, from_outline] = [&whole, &outlined].map(|value| {
                    let mut scope = Scope::new(None, Moment::default());
                    scope.set_api("v", TemplateInput(value.clone()));
                    template.render(&scope)
                });
                prop_assert_eq!(from_outline, from_tree, "{}", expression);
            }
        }
    }
}
