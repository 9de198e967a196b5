//! Estimates the memory that a reply takes on its way to a value.

use http::HeaderMap;
use http::header::CONTENT_TYPE;

use super::content_type::ContentType;
use crate::config::{EntrySpec, Format, Selection};

/// About how many bytes it takes at the peak to read, decode and process a reply of `reply_bytes`, once any
/// compression is undone. That includes the reply itself, the copy that is stored, and a jq worker.
///
/// The factors are rounded up from the `large-memory` and `formats-memory` benchmarks, whose replies are lists
/// of small records. A reply of nothing but tiny values, such as `[0,0,0]`, can take about twice as much in jq
/// or in a tree.
pub fn peak_memory(spec: &EntrySpec, headers: &HeaderMap, reply_bytes: u64) -> u64 {
    let processing = &spec.processing;
    let format = match processing.format {
        Format::Auto => ContentType::new(headers.get(CONTENT_TYPE)).format(),
        chosen => chosen,
    };
    let has_complex_path = match &processing.jsonpath {
        Some(Selection::One(path)) => !path.is_simple(),
        Some(Selection::Object(paths)) => paths.iter().any(|(_, path)| !path.is_simple()),
        None => false,
    };
    let needs_tree = has_complex_path || spec.request.pages.is_some();
    let needs_jq = processing.programs().next().is_some();

    let to_decode = match format {
        Format::Json | Format::Text | Format::Bytes => 3,
        Format::Html if processing.css.is_some() => 20,
        Format::Html | Format::Ndjson => 4,
        Format::Xml | Format::Form | Format::Auto => 5,
        Format::Csv => 6,
    };
    // Each row of a CSV repeats the header's names, in a tree as in JSON.
    let for_tree = if format == Format::Csv { 50 } else { 30 };
    let factor = to_decode + u64::from(needs_tree) * for_tree + u64::from(needs_jq) * 6;
    reply_bytes.saturating_mul(factor)
}
