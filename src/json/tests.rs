//! Each fast path against the general one.

use proptest::prelude::*;
use serde_json::Value;

use super::samples::{container, doubtful};
use super::*;
use crate::common::content::{compacted, mend_or_explain};
use crate::common::testing::seeded;
use crate::json::parse_tree;

fn tree(json: &str) -> Value {
    parse_tree(json.as_bytes()).unwrap()
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 1000, ..seeded() })]

    #[test]
    fn compacting_gives_the_general_paths_bytes_and_errors(json in doubtful(), depth in 0..2_usize) {
        let general = mend_or_explain(&json, depth).map_err(|error| error.to_string());
        prop_assert_eq!(compacted(&json, depth).map(Vec::from).map_err(|error| error.to_string()), general.clone());
        let needs_no_mending = general.is_ok_and(|json| !String::from_utf8_lossy(&json).contains(r"\ufffd"));
        prop_assert_eq!(compact(&json, depth).is_some(), needs_no_mending);
    }

    #[test]
    fn only_what_has_a_tree_has_an_outline(json in doubtful()) {
        prop_assert!(Outline::of(json.as_bytes(), 8).is_none() || parse_tree(json.as_bytes()).is_ok());
    }
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn white_space_is_dropped_between_any_two_tokens(json in container()) {
        let pretty = format!(" {:#}\r\n", tree(&json)).replace("\": ", "\"\t: ");
        prop_assert_eq!(compact(&pretty, 0).unwrap(), mend_or_explain(&pretty, 0).unwrap());
    }

    #[test]
    fn a_value_prints_as_its_tree_does(json in container()) {
        let mut printer = Printer::default();
        printer.value(&mut Scanner::new(json.as_bytes()).unwrap()).unwrap();
        prop_assert_eq!(String::from_utf8(printer.json).unwrap(), tree(&json).to_string());
    }

    #[test]
    fn rearranged_documents_are_equivalent_if_their_trees_are_equal(
        (one, other) in prop::collection::vec(("[abc]", container()), 1..4)
            .prop_flat_map(|fields| (Just(fields.clone()), Just(fields).prop_shuffle()))
    ) {
        let object = |fields: &[(String, String)]| {
            let fields: Vec<_> = fields.iter().map(|(name, value)| format!("\"{name}\":{value}")).collect();
            format!("{{{}}}", fields.join(","))
        };
        let array = |fields: &[(String, String)]| {
            format!("[{}]", fields.chunks(2).map(object).collect::<Vec<_>>().join(","))
        };
        for (one, other) in [(object(&one), object(&other)), (array(&one), array(&other))] {
            prop_assert_eq!(are_equivalent(one.as_bytes(), other.as_bytes()), tree(&one) == tree(&other));
        }
    }
}

#[test]
fn equivalence_goes_by_meaning_and_not_by_spelling() {
    assert!(are_equivalent(br#"["\/","/",1E2,1e2]"#, br#"["/","\/",1e2,1E2]"#));
    assert!(!are_equivalent(b"[1.0,1]", b"[1,1.0]"));
    assert!(!are_equivalent(b"[[1],[1,1]]", b"[[1,1],[1]]"));
}

#[test]
fn bytes_that_are_not_utf8_are_left_to_the_general_path() {
    assert!(Scanner::new(b"[1,\"\xff\"]").is_none());
}
