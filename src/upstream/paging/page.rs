//! What one page of a list holds.

use std::sync::Arc;

use serde_json::Value;

use crate::common::content::Content;
use crate::common::offload::offload_if_large;
use crate::common::text;
use crate::config::{NextPage, Pages};
use crate::query::{Document, JsonPath};
use crate::upstream::call::reply::Reply;
use crate::upstream::decode::{Shape, check_xml_lists};

#[derive(Default)]
pub struct Page {
    /// Each as compact JSON.
    pub items: Vec<String>,
    /// The next URL or cursor.
    pub pointer: Option<Value>,
    /// A field that `pages.next` may have been meant for, where it matches nothing.
    pub lookalike: Option<String>,
    /// It has `errors`, as GraphQL reports them.
    pub has_errors: bool,
}

impl Page {
    pub async fn of(reply: &Reply, pages: &Pages) -> Result<Self, String> {
        let (content, items) = (reply.body.content.clone(), pages.items.clone());
        let pointer = match &pages.next {
            NextPage::Url(path) | NextPage::Cursor(path) => Some(path.clone()),
            _ => None,
        };
        let is_xml = reply.body.shape == Shape::Xml;
        offload_if_large(content.body.len(), move || Self::read(&content, is_xml, items, pointer)).await
    }

    fn read(
        content: &Content,
        is_xml: bool,
        items: Option<Arc<JsonPath>>,
        next: Option<Arc<JsonPath>>,
    ) -> Result<Self, String> {
        let document = Document::new(content);
        let tree = document.tree().map_err(|error| error.to_string())?;
        let pointer = next.as_ref().map_or(Ok(None), |path| path.first(tree));
        let pointer = pointer.map_err(|error| format!("`pages.next` {error}"))?;
        if let Some(path) = items.as_ref().filter(|_| is_xml) {
            check_xml_lists(path, &document)?;
            Shape::Xml.check_is_no_error(&[path], &document)?;
        }
        let selected = items
            .map(|path| path.select(tree))
            .transpose()
            .map_err(|error| format!("`pages.items` {error}"))?;
        let items = match selected.as_ref().unwrap_or(tree) {
            Value::Array(items) => items.as_slice(),
            Value::Null => &[],
            _ if is_xml => return Err("its items are not an array; name their element in `xml_lists`".into()),
            _ => return Err("its items are not an array; point `pages.items` at one".into()),
        };
        Ok(Self {
            items: items.iter().map(Value::to_string).collect(),
            pointer: pointer.filter(|pointer| !is_blank(pointer)).cloned(),
            lookalike: next.filter(|_| pointer.is_none()).and_then(|path| lookalike(&path, tree)),
            has_errors: tree.pointer("/errors/0").is_some(),
        })
    }
}

/// The field outside any array that is named most like the last step of `path`, and could hold a cursor.
fn lookalike(path: &JsonPath, tree: &Value) -> Option<String> {
    let wanted = path.source().rsplit(['.', '[', ']', '\'', '"']).find(|step| !step.is_empty())?;
    let (mut names, mut objects) = (Vec::new(), Vec::from_iter(tree.as_object()));
    while let Some(fields) = objects.pop() {
        objects.extend(fields.values().filter_map(Value::as_object));
        let cursors =
            fields.iter().filter(|(_, field)| (field.is_string() || field.is_number()) && !is_blank(field));
        names.extend(cursors.map(|(name, _)| name.as_str()));
    }
    text::nearest(wanted, names).map(String::from)
}

/// The ways in which APIs say that there is no cursor.
pub fn is_blank(pointer: &Value) -> bool {
    matches!(pointer, Value::Null | Value::Bool(false)) || pointer == ""
}
