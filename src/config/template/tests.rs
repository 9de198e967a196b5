use proptest::prelude::*;
use serde_json::json;

use super::*;
use crate::common::testing::seeded;
use crate::policy::Moment;

fn scope(value: &Value) -> Scope {
    let mut scope = Scope::new(None, Moment::from_seconds(1_800_000_000.0));
    scope.set_api("v", TemplateInput(values::from_json(value)));
    scope
}

fn template(source: &str) -> Template {
    Template::parse(source).unwrap().0
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn inserted_text_is_one_segment_and_one_parameter(text in "[a-c/?#&=%.+@: \\\\\r\né{}]{1,12}") {
        let url = UrlTemplate::parse("http://host/a/{{ api.v }}/z?q={{ api.v }}&r=1").unwrap().0;
        match url.render(&scope(&json!(text))) {
            Ok(url) => {
                let decode = |segment| percent_encoding::percent_decode_str(segment).decode_utf8().unwrap();
                let segments: Vec<_> = url.path_segments().unwrap().map(decode).collect();
                prop_assert_eq!(segments, ["a", &text, "z"]);
                let query: Vec<_> = url.query_pairs().into_owned().collect();
                prop_assert_eq!(query, [("q".into(), text), ("r".into(), "1".into())]);
            }
            Err(_) => prop_assert!(text == "." || text == ".."),
        }
    }

    #[test]
    fn inserted_text_is_one_json_string(text in any::<String>()) {
        let body = JsonTemplate::List(vec![JsonTemplate::Text(template("<{{ api.v }}>"))]);
        prop_assert_eq!(body.render(&scope(&json!(text))).unwrap(), json!([format!("<{text}>")]));
    }
}

#[test]
fn a_lone_placeholder_keeps_its_type_and_its_digits() {
    let json = r#"{"z":123456789012345678901234567890,"a":[1.10,true,null,0.5]}"#;
    let scope = scope(&serde_json::from_str(json).unwrap());
    assert_eq!(template("{{ api.v }}").render_json(&scope).unwrap().to_string(), json);
    assert_eq!(template("{{ api.v.a[0] }} {{ api.v.a[1] }}").render(&scope).unwrap(), "1.10 true");
}

#[test]
fn a_missing_path_is_named() {
    let scope = scope(&json!({}));
    for source in ["{{ api.v.gone }}", "a {{ api.v.gone.deeper }}", "{{ api.v.gone | upper }}"] {
        let failure = template(source).render_json(&scope).unwrap_err();
        assert!(failure.message.contains("api.v.gone"), "{failure}");
    }
}

#[test]
fn now_is_shifted_and_formatted() {
    let source = r#"{{ now }} {{ now | shift("-1d") | date("%F %H", "Asia/Tokyo") }} {{ now | unix }}"#;
    let rendered = template(source).render(&scope(&json!(0))).unwrap();
    assert_eq!(rendered, "2027-01-15T08:00:00Z 2027-01-14 17 1800000000");
    assert!(template(r#"{{ now | date("%Q") }}"#).render(&scope(&json!(0))).is_err());
}

#[test]
fn references_are_found_outside_strings_only() {
    let source = r#"api.no {{ api["a-b"].env ~ "api.no" ~ env.HOME }}{% raw %}{{ api.no }}{% endraw %}"#;
    let expected = [Reference::Api("a-b".into()), Reference::Env { name: "HOME".into(), optional: false }];
    assert_eq!(Template::parse(source).unwrap().1, expected);
}
