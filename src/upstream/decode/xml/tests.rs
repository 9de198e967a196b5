use proptest::prelude::*;
use quick_xml::escape::escape;
use serde_json::{Value, json};

use super::*;
use crate::common::testing::seeded;

/// Any value that the mapping can give for one element.
fn element() -> impl Strategy<Value = Value> {
    let text = || "[a-z<>&\"'é]([a-z<>& ]{0,6}[a-z0-9])?".prop_map(Value::from);
    prop_oneof![Just(Value::Null), text()].prop_recursive(4, 32, 3, move |child| {
        let children = prop_oneof![child.clone(), prop::collection::vec(child, 2..4).prop_map(Value::from)];
        let fields = prop::collection::btree_map("([a-c]:)?[a-c]", children, 1..3);
        (prop::collection::btree_map("@[a-c]", text(), 0..3), fields, prop::option::of(text())).prop_map(
            |(attributes, fields, text)| {
                attributes.into_iter().chain(fields).chain(text.map(|text| ("#text".into(), text))).collect()
            },
        )
    })
}

fn write(name: &str, value: &Value) -> String {
    let text = |value: &Value| escape(value.as_str().unwrap_or("")).into_owned();
    let Value::Object(fields) = value else {
        return match value {
            Value::Array(items) => items.iter().map(|item| write(name, item)).collect(),
            _ => format!("<{name}>{}</{name}>", text(value)),
        };
    };
    let (mut attributes, mut inside) = (String::new(), String::new());
    for (key, field) in fields {
        match key.strip_prefix('@') {
            Some(attribute) => attributes += &format!(" {attribute}=\"{}\"", text(field)),
            None if key == "#text" => inside += &text(field),
            None => inside += &format!("\n  {}", write(key, field)),
        }
    }
    format!("<{name}{attributes}>{inside}</{name}>")
}

fn read(text: &str) -> Result<Value, Unreadable> {
    to_json(text, &[], &mut Notes::new()).map(|json| json.tree().unwrap())
}

fn rss(titles: &[String]) -> String {
    let items: String = titles.iter().map(|title| format!("<item><title>{title}</title></item>")).collect();
    format!("<rss><channel>{items}</channel></rss>")
}

/// Titles pasted into a feed with no escaping.
fn pasted_titles() -> impl Strategy<Value = Vec<String>> {
    prop::collection::vec("x(<br>|</p>|<3| < |AT&T | & |[>é\"'])+x", 1..4)
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn a_tree_written_as_xml_maps_back_to_itself(root in element()) {
        prop_assert_eq!(read(&write("root", &root)), Ok(json!({ "root": root })));
    }

    #[test]
    fn a_document_that_is_cut_short_is_refused(root in element(), kept in 0.0..1.0) {
        let whole = write("root", &root);
        let part: String = whole.chars().take((whole.chars().count() as f64 * kept) as usize).collect();
        prop_assert!(read(&part).is_err());
    }

    #[test]
    fn text_pasted_into_a_feed_is_kept_as_it_was(titles in pasted_titles()) {
        let posts: Value = titles.iter().map(|title| json!({ "title": title })).collect();
        prop_assert_eq!(read(&rss(&titles)), Ok(json!({ "rss": { "channel": { "item": posts } } })));
    }

    #[test]
    fn a_feed_that_is_cut_short_is_refused(titles in pasted_titles(), kept in 0.0..1.0) {
        let whole = rss(&titles);
        let part = &whole[..whole.floor_char_boundary((whole.len() as f64 * kept) as usize)];
        prop_assert!(read(part).is_err());
    }

    #[test]
    fn a_mended_feed_is_well_formed(inside in "(</?(a|b|item|title)( x| x=y| x='é')?/?>|<!--|-->|&#?x?1?;?|[<>é\"' =/]){0,16}") {
        if let Ok(mended) = feed::mend(&format!("<rss>{inside}</rss>")) {
            prop_assert!(Document::read(&mended, &[], &mut Entities::new(true)).is_ok(), "{mended}");
        }
    }
}
