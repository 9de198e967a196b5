//! Writes JSON objects from fields that come one by one and whose names may repeat, as in XML and forms.
//!
//! Nested objects all go straight into one buffer, so the memory used is about the size of the JSON itself.

use std::ops::Range;

#[derive(Default)]
pub struct ObjectWriter {
    json: Vec<u8>,
    /// The fields of all the objects that are still open, outermost first.
    fields: Vec<Field>,
}

/// An object that has been begun. Nothing is written for it until it has a field.
#[derive(Clone, Copy, Default)]
pub struct OpenObject {
    first_field: usize,
}

/// What a field does to earlier fields of the same name. The name always keeps its first position.
#[derive(Clone, Copy, PartialEq, Debug)]
pub enum OnRepeat {
    Replace,
    /// The values become an array.
    Collect,
    /// The values become an array, even if there is only one.
    AlwaysCollect,
}

/// One field in the buffer, or a run of neighbours with one name, whose values are written as one array.
struct Field {
    /// With its quotes. A `{` or a comma comes before it, and a colon and the value after it.
    name: Range<usize>,
    replaces: bool,
}

impl Field {
    fn start(&self) -> usize {
        self.name.start - 1
    }

    fn value_start(&self) -> usize {
        self.name.end + 1
    }
}

impl ObjectWriter {
    /// Capacity that stays unused costs only addresses, while each doubling would leave a copy behind.
    pub fn with_capacity(bytes: usize) -> Self {
        Self { json: Vec::with_capacity(bytes), fields: Vec::new() }
    }

    pub fn begin_object(&self) -> OpenObject {
        OpenObject { first_field: self.fields.len() }
    }

    pub fn has_fields(&self, object: OpenObject) -> bool {
        self.fields.len() > object.first_field
    }

    /// One value must follow, either a [`Self::scalar`] or an object, and then [`Self::end_field`].
    pub fn begin_field(&mut self, object: OpenObject, name: &str, on_repeat: OnRepeat) {
        let start = self.json.len();
        self.json.push(if self.has_fields(object) { b',' } else { b'{' });
        self.scalar(Some(name));
        let field = Field { name: start + 1..self.json.len(), replaces: on_repeat == OnRepeat::Replace };
        let previous = self.fields.last().filter(|_| self.has_fields(object) && !field.replaces);
        match previous.filter(|previous| self.name_of(previous) == self.name_of(&field)) {
            Some(run) => {
                let value_start = run.value_start();
                self.json.truncate(start);
                if self.json[value_start] == b'[' {
                    self.json.pop();
                } else {
                    self.json.insert(value_start, b'[');
                }
                self.json.push(b',');
            }
            None => {
                self.json.push(b':');
                self.json.extend((on_repeat == OnRepeat::AlwaysCollect).then_some(b'['));
                self.fields.push(field);
            }
        }
    }

    /// Writes a string, or `null`.
    pub fn scalar(&mut self, text: Option<&str>) {
        // Writing a string to a `Vec` cannot fail.
        serde_json::to_writer(&mut self.json, &text).ok();
    }

    pub fn end_field(&mut self) {
        if self.fields.last().is_some_and(|field| self.json[field.value_start()] == b'[') {
            self.json.push(b']');
        }
    }

    pub fn string_field(&mut self, object: OpenObject, name: &str, text: &str, on_repeat: OnRepeat) {
        self.begin_field(object, name, on_repeat);
        self.scalar(Some(text));
        self.end_field();
    }

    pub fn end_object(&mut self, object: OpenObject) {
        match self.fields.len() - object.first_field {
            0 => self.json.push(b'{'),
            1 => {}
            _ => self.merge_repeats(object),
        }
        self.json.push(b'}');
        self.fields.truncate(object.first_field);
    }

    pub fn into_json(self) -> Vec<u8> {
        self.json
    }

    fn name_of(&self, field: &Field) -> &[u8] {
        &self.json[field.name.clone()]
    }

    /// Rewrites the fields of `object` with each name once, if a name came again after other names.
    fn merge_repeats(&mut self, object: OpenObject) {
        let fields = &self.fields[object.first_field..];
        let name = |position: usize| self.name_of(&fields[position]);
        let mut by_name: Vec<_> = (0..fields.len()).collect();
        by_name.sort_unstable_by_key(|&position| (name(position), position));
        let groups = by_name.chunk_by(|&one, &next| name(one) == name(next));
        if groups.clone().count() == fields.len() {
            return;
        }
        let mut groups: Vec<_> = groups.collect();
        groups.sort_unstable_by_key(|group| group[0]);

        let value = |position: usize| {
            let end = fields.get(position + 1).map_or(self.json.len(), Field::start);
            &self.json[fields[position].value_start()..end]
        };
        let start = fields[0].start();
        let mut merged = Vec::with_capacity(self.json.len() - start);
        for group in groups {
            merged.push(if merged.is_empty() { b'{' } else { b',' });
            merged.extend_from_slice(name(group[0]));
            merged.push(b':');
            let last_replacement = group.iter().rposition(|&position| fields[position].replaces);
            match &group[last_replacement.unwrap_or(0)..] {
                [only] => merged.extend_from_slice(value(*only)),
                several => write_joined(several.iter().map(|&position| value(position)), &mut merged),
            }
        }
        self.json.truncate(start);
        self.json.extend_from_slice(&merged);
    }
}

/// Writes one array of `values`. A value that is itself an array stands for its items.
fn write_joined<'a>(values: impl Iterator<Item = &'a [u8]>, json: &mut Vec<u8>) {
    for (position, value) in values.enumerate() {
        json.push(if position == 0 { b'[' } else { b',' });
        json.extend_from_slice(if let [b'[', items @ .., b']'] = value { items } else { value });
    }
    json.push(b']');
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::sample::select;
    use serde_json::{Map, Value};

    use super::*;
    use crate::common::testing::seeded;

    #[derive(Clone, Debug)]
    enum Input {
        Scalar(Option<String>),
        Object(Vec<(String, OnRepeat, Input)>),
    }

    fn input() -> impl Strategy<Value = Input> {
        prop::option::of(r#"[\[\]",é]{0,2}"#).prop_map(Input::Scalar).prop_recursive(3, 60, 8, |inner| {
            let on_repeat = select(&[OnRepeat::Replace, OnRepeat::Collect, OnRepeat::AlwaysCollect][..]);
            prop::collection::vec(("[a\"]?b?", on_repeat, inner), 0..8).prop_map(Input::Object)
        })
    }

    fn write(input: &Input, writer: &mut ObjectWriter) {
        match input {
            Input::Scalar(text) => writer.scalar(text.as_deref()),
            Input::Object(fields) => {
                let object = writer.begin_object();
                for (name, on_repeat, value) in fields {
                    writer.begin_field(object, name, *on_repeat);
                    write(value, writer);
                    writer.end_field();
                }
                writer.end_object(object);
            }
        }
    }

    fn tree(input: &Input) -> Value {
        let fields = match input {
            Input::Scalar(text) => return text.as_deref().into(),
            Input::Object(fields) => fields,
        };
        let mut object = Map::new();
        for (name, on_repeat, value) in fields {
            let earlier = object.get_mut(name).map(Value::take);
            let value = match (on_repeat, earlier) {
                (OnRepeat::Replace, _) | (OnRepeat::Collect, None) => tree(value),
                (_, Some(Value::Array(items))) => items.into_iter().chain([tree(value)]).collect(),
                (_, earlier) => earlier.into_iter().chain([tree(value)]).collect(),
            };
            object.insert(name.clone(), value);
        }
        object.into()
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn the_bytes_are_those_of_a_tree_built_from_the_same_fields(input in input()) {
            let mut writer = ObjectWriter::default();
            write(&input, &mut writer);
            prop_assert_eq!(String::from_utf8(writer.into_json()).unwrap(), tree(&input).to_string());
        }
    }
}
