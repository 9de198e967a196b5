//! The RFC 6902 patch between two documents, made from their bytes. Trees of both would take up to a hundred times
//! the memory.

use crate::json::Scanner;

/// The operations inside an array or object may be this much longer than its new text. Past that, one `replace` of
/// the whole says the same in less.
const SLACK: usize = 1024;

struct Patch<'a> {
    /// Each operation is followed by a comma.
    operations: &'a mut Vec<u8>,
    /// The JSON Pointer of the place being compared, escaped for a JSON string.
    pointer: Vec<u8>,
}

/// Appends the patch from `before` to `after`, which are compact JSON.
pub fn write(out: &mut Vec<u8>, before: Option<&[u8]>, after: &[u8]) {
    out.push(b'[');
    let mut patch = Patch { operations: out, pointer: Vec::new() };
    match before {
        Some(before) => patch.compare(before, after),
        None => patch.push("add", Some(after)),
    }
    out.pop_if(|last| *last == b',');
    out.push(b']');
}

impl Patch<'_> {
    fn compare(&mut self, before: &[u8], after: &[u8]) {
        if before == after {
            return;
        }
        let start = self.operations.len();
        let max_end = start + after.len() + SLACK;
        let in_detail = match (before.first(), after.first()) {
            (Some(b'['), Some(b'[')) => self.compare_arrays(before, after, max_end),
            (Some(b'{'), Some(b'{')) => self.compare_objects(before, after, max_end),
            _ => None,
        };
        if in_detail.is_none() {
            self.operations.truncate(start);
            self.push("replace", Some(after));
        }
    }

    /// `None` if the operations would go past `max_end`.
    fn compare_arrays(&mut self, before: &[u8], after: &[u8], max_end: usize) -> Option<()> {
        // Four bytes for each item, where a slice would take sixteen.
        let mut lengths = Vec::new();
        Scanner::new(before)?.each_item(|items| {
            lengths.push(u32::try_from(items.value()?.len()).ok()?);
            Some(())
        })?;
        let mut rest = before;
        let mut old_items = lengths.into_iter().filter_map(|length| {
            // Each item comes after a bracket or a comma.
            rest.split_off(..=length as usize)?.get(1..)
        });
        let mut index = 0usize;
        Scanner::new(after)?.each_item(|items| {
            let (old, new) = (old_items.next(), items.value());
            if old != new {
                self.change_child(&index.to_string(), old, new, max_end)?;
            }
            index += 1;
            new.map(drop)
        })?;
        old_items.try_for_each(|old| self.change_child(&index.to_string(), Some(old), None, max_end))
    }

    fn compare_objects(&mut self, before: &[u8], after: &[u8], max_end: usize) -> Option<()> {
        // A field is taken out once it is compared. If `after` repeats its name, an `add` then makes the last one win.
        let mut old_fields = Scanner::new(before)?.fields(|fields| fields.value().map(Some))?;
        Scanner::new(after)?.each_field(|fields, name| {
            let (name, new) = (name.text()?, fields.value()?);
            let old = old_fields.get_mut(&*name).and_then(Option::take);
            if old == Some(new) { Some(()) } else { self.change_child(&name, old, Some(new), max_end) }
        })?;
        let mut removed = old_fields.iter().filter(|(_, old)| old.is_some());
        removed.try_for_each(|(name, old)| self.change_child(name, *old, None, max_end))
    }

    fn change_child(
        &mut self,
        name: &str,
        old: Option<&[u8]>,
        new: Option<&[u8]>,
        max_end: usize,
    ) -> Option<()> {
        let quoted = serde_json::to_vec(&name.replace('~', "~0").replace('/', "~1")).ok()?;
        let parent_length = self.pointer.len();
        self.pointer.push(b'/');
        self.pointer.extend_from_slice(&quoted[1..quoted.len() - 1]);
        match (old, new) {
            (Some(old), Some(new)) => self.compare(old, new),
            (None, new) => self.push("add", new),
            (Some(_), None) => self.push("remove", None),
        }
        self.pointer.truncate(parent_length);
        (self.operations.len() <= max_end).then_some(())
    }

    fn push(&mut self, operation: &str, value: Option<&[u8]>) {
        let head: [&[u8]; _] = [br#"{"op":""#, operation.as_bytes(), br#"","path":""#, &self.pointer, b"\""];
        let value = value.map(|value| [br#","value":"#, value]);
        for piece in head.into_iter().chain(value.into_iter().flatten()) {
            self.operations.extend_from_slice(piece);
        }
        self.operations.extend_from_slice(b"},");
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use serde_json::{Value, json};

    use super::*;
    use crate::common::testing::seeded;

    /// Checks with another implementation that the patch leads to `after`, and that it is not much larger.
    fn checked_patch(before: &str, after: &str) -> Value {
        let mut text = Vec::new();
        write(&mut text, Some(before.as_bytes()), after.as_bytes());
        assert!(text.len() <= after.len() + SLACK + 2, "{} for {}", text.len(), after.len());
        let patch: json_patch::Patch = serde_json::from_slice(&text).unwrap();
        let mut copy: Value = serde_json::from_str(before).unwrap();
        json_patch::patch(&mut copy, &patch).unwrap();
        assert_eq!(copy, serde_json::from_str::<Value>(after).unwrap());
        serde_json::from_slice(&text).unwrap()
    }

    /// With few names and leaves, so that two of them have much in common. Names can repeat.
    fn document() -> impl Strategy<Value = String> {
        let name = r#""(a|b|\\u0061|~|/|\\"|é||0|-)""#;
        r#"0|1|null|"x"|"a,\\"\]""#.prop_recursive(4, 60, 12, move |inner| {
            let field = (name, inner.clone()).prop_map(|(name, value)| format!("{name}:{value}"));
            prop_oneof![
                prop::collection::vec(inner, 0..12).prop_map(|items| format!("[{}]", items.join(","))),
                prop::collection::vec(field, 0..8).prop_map(|fields| format!("{{{}}}", fields.join(","))),
            ]
        })
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn a_patch_leads_from_one_document_to_the_other(before in document(), after in document()) {
            checked_patch(&before, &after);
        }
    }

    #[test]
    fn only_the_part_that_changed_throughout_is_replaced_whole() {
        let document = |digit: u8, count| {
            json!({ "list": vec![digit; 500], "count": count, "same": "x".repeat(2000) }).to_string()
        };
        let expected = json!([
            { "op": "replace", "path": "/list", "value": vec![1; 500] },
            { "op": "replace", "path": "/count", "value": 2 },
        ]);
        assert_eq!(checked_patch(&document(0, 1), &document(1, 2)), expected);
    }

    #[test]
    fn a_long_name_is_not_repeated_for_each_change_under_it() {
        let document = |digit: u8| json!({ "n".repeat(5000): vec![digit; 10] }).to_string();
        assert_eq!(checked_patch(&document(0), &document(1)).as_array().unwrap().len(), 1);
    }
}
