//! One tree for TOML files and JSON bodies, so that one reader checks both.

use std::ops::Range;

use serde_json::{Number, Value};
use toml::Spanned;
use toml::de::{DeTable, DeValue};

/// Bytes of the source; empty for JSON.
pub type Span = Range<usize>;

#[derive(Debug)]
pub struct Node {
    pub span: Span,
    pub data: Data,
}

#[derive(Debug)]
pub enum Data {
    Null,
    Flag(bool),
    Number(Number),
    Text(String),
    List(Vec<Node>),
    Table(Vec<Field>),
}

#[derive(Debug)]
pub struct Field {
    pub name: String,
    pub span: Span,
    pub node: Node,
}

impl Node {
    pub fn from_toml(value: Spanned<DeValue<'_>>) -> Self {
        let span = value.span();
        let number = |digits: String| digits.parse().map_or(Data::Text(digits), Data::Number);
        let data = match value.into_inner() {
            DeValue::String(text) => Data::Text(text.into()),
            DeValue::Boolean(flag) => Data::Flag(flag),
            DeValue::Datetime(time) => Data::Text(time.to_string()),
            DeValue::Float(float) => number(float.as_str().trim_start_matches('+').into()),
            DeValue::Integer(integer) => number(
                i128::from_str_radix(integer.as_str(), integer.radix())
                    .map_or_else(|_| integer.as_str().into(), |integer| integer.to_string()),
            ),
            DeValue::Array(items) => Data::List(items.into_iter().map(Self::from_toml).collect()),
            DeValue::Table(table) => Data::Table(fields_of(table)),
        };
        Self { span, data }
    }

    pub fn from_json(value: &Value) -> Self {
        let field = |(name, value): (&String, _)| Field {
            name: name.clone(),
            span: 0..0,
            node: Self::from_json(value),
        };
        let data = match value {
            Value::Null => Data::Null,
            Value::Bool(flag) => Data::Flag(*flag),
            Value::Number(number) => Data::Number(number.clone()),
            Value::String(text) => Data::Text(text.clone()),
            Value::Array(items) => Data::List(items.iter().map(Self::from_json).collect()),
            Value::Object(fields) => Data::Table(fields.iter().map(field).collect()),
        };
        Self { span: 0..0, data }
    }

    pub fn to_json(&self) -> Value {
        match &self.data {
            Data::Null => Value::Null,
            Data::Flag(flag) => (*flag).into(),
            Data::Number(number) => number.clone().into(),
            Data::Text(text) => text.as_str().into(),
            Data::List(items) => items.iter().map(Self::to_json).collect(),
            Data::Table(fields) => {
                fields.iter().map(|field| (field.name.clone(), field.node.to_json())).collect()
            }
        }
    }

    /// Empty unless this is a table.
    pub fn fields(&self) -> &[Field] {
        if let Data::Table(fields) = &self.data { fields } else { &[] }
    }

    /// What this is, for "found ..." in a message.
    pub fn kind(&self) -> &'static str {
        match self.data {
            Data::Null => "null",
            Data::Flag(_) => "true or false",
            Data::Number(_) => "a number",
            Data::Text(_) => "a string",
            Data::List(_) => "a list",
            Data::Table(_) => "a table",
        }
    }
}

pub fn fields_of(table: DeTable<'_>) -> Vec<Field> {
    let field = |(name, value): (Spanned<std::borrow::Cow<'_, str>>, _)| Field {
        span: name.span(),
        name: name.into_inner().into(),
        node: Node::from_toml(value),
    };
    table.into_iter().map(field).collect()
}
