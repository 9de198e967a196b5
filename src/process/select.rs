//! The steps that pick a part of a reply: `css` and `jsonpath`.

use std::sync::Arc;
use std::time::Duration;

use serde_json::Value;

use crate::common::content::{Content, Media};
use crate::common::failure::{Failure, FailureKind};
use crate::common::offload::{blocking, offload_if_large};
use crate::common::text;
use crate::config::{RequestSpec, Selection};
use crate::query::{Css, Document, JsonPath};
use crate::upstream::{Reply, Shape, check_xml_lists};

pub async fn by_css(css: Arc<Css>, page: Content, request: &RequestSpec) -> Result<Content, Failure> {
    let (timeout, max_body) = (request.timeout, request.max_body);
    // Even a small page can be much work.
    let selected =
        blocking(move || css.select(&String::from_utf8_lossy(&page.body), timeout, max_body)).await;
    let json = selected.map_err(|error| FailureKind::Processor.because(format!("`css` {error}")))?;
    Ok(Content::compact_json(json.into()))
}

pub async fn by_jsonpath(
    selection: Selection,
    content: Content,
    reply: Option<&Reply>,
    limit: Duration,
) -> Result<Content, Failure> {
    let shape = reply.map(|reply| reply.body.shape);
    let is_success = reply.is_some_and(|reply| reply.status.is_success());
    let lacks_fields = content.media != Media::Json && !content.body.is_empty() && is_success;
    let better_format = reply.filter(|_| lacks_fields).and_then(Reply::better_format);
    let selecting = offload_if_large(content.body.len(), move || {
        let document = Document::new(&content);
        let select = |path: &JsonPath| {
            if lacks_fields && path.source() != "$" {
                let remedy =
                    better_format.map_or("`format`".into(), |format| format!("format = \"{format}\""));
                return Err(format!(
                    "`{}` matches nothing in a reply without fields; set {remedy}",
                    path.source()
                ));
            }
            if shape == Some(Shape::Xml) {
                check_xml_lists(path, &document)?;
            }
            document.select(path).map_err(|error| error.to_string())
        };
        let selected = match &selection {
            Selection::One(path) => select(path),
            Selection::Object(paths) => {
                let fields = paths.iter().map(|(name, path)| Ok((name.as_str(), select(path)?)));
                fields.collect::<Result<_, _>>().map(object_of)
            }
        }?;
        if let Some(shape) = shape.filter(|_| is_success) {
            let paths = match &selection {
                Selection::One(path) => vec![&**path],
                Selection::Object(paths) => paths.iter().map(|(_, path)| &**path).collect(),
            };
            shape.check_is_no_error(&paths, &document)?;
        }
        Ok(Content::compact_json(selected.into()))
    });
    let late = |_| Err(format!("took longer than the `timeout` of {}", text::duration(limit)));
    tokio::time::timeout(limit, selecting).await.unwrap_or_else(late).map_err(|cause| {
        let about_reply = reply.map(|reply| {
            let said = reply.complaint().map(|words| format!(" and says \"{words}\"")).unwrap_or_default();
            format!("; the reply is {}{said}", reply.body.shape.name())
        });
        FailureKind::Processor.because(format!("`jsonpath` {cause}{}", about_reply.unwrap_or_default()))
    })
}

/// Each field is a name and its value as JSON.
fn object_of(fields: Vec<(&str, Vec<u8>)>) -> Vec<u8> {
    let mut json = vec![b'{'];
    for (position, (name, value)) in fields.into_iter().enumerate() {
        json.extend((position > 0).then_some(b','));
        json.extend(format!("{}:", Value::from(name)).into_bytes());
        json.extend(value);
    }
    json.push(b'}');
    json
}

/// An ending for the message of a program that failed, where the reply's format is a likely cause.
pub fn format_advice(reply: &Reply) -> Option<String> {
    if reply.body.shape == Shape::Xml {
        return Some("; an XML element is an array where it is repeated and not where it comes once, unless `xml_lists` names it".into());
    }
    reply.better_format().map(|format| format!("; the reply is one string without format = \"{format}\""))
}
