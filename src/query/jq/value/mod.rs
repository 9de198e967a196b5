//! The values that jq programs work on. jaq's interpreter leaves indexing, arithmetic and order to this type.

mod arithmetic;
mod json;
mod number;
mod object;
mod order;
mod parser;
mod paths;

use std::borrow::Cow;
use std::io::Cursor;
use std::rc::Rc;

use jaq_core::box_iter::{BoxIter, box_once};
use jaq_core::path::Opt;
use jaq_core::val::Range;
use jaq_core::{Exn, ValX};

pub use json::Spelling;
pub use number::Number;
pub use object::Object;

/// A string of up to 15 bytes needs no allocation, and a longer one is shared by its clones.
pub type Text = ecow::EcoString;
pub type Error = jaq_core::Error<Value>;
pub type Outcome<T = Value> = Result<T, Error>;

#[derive(Clone, Debug, Default)]
pub enum Value {
    #[default]
    Null,
    Bool(bool),
    Number(Number),
    String(Text),
    /// What jaq's `tobytes` gives: a string that is indexed by byte.
    Bytes(Rc<[u8]>),
    Array(Rc<Vec<Value>>),
    Object(Rc<Object>),
    /// Only ever inside an [`Error`]. `catch` sees its message as a string.
    Failure(Rc<Failure>),
}

/// An error that a builtin raised, as opposed to the program's own `error(...)`.
#[derive(Debug)]
pub struct Failure {
    message: Cow<'static, str>,
    /// Described after the message, but only if that is ever read: `..` and `.[]?` drop an error for each leaf.
    subject: Option<Value>,
    pub catchable: bool,
}

impl Failure {
    pub fn message(&self) -> String {
        self.message.to_string() + &self.subject.as_ref().map(Value::describe).unwrap_or_default()
    }
}

impl From<Failure> for Error {
    fn from(failure: Failure) -> Self {
        Self::new(Value::Failure(Rc::new(failure)))
    }
}

/// An error that jq raises too.
pub fn fail(message: impl Into<String>) -> Error {
    Failure { message: message.into().into(), subject: None, catchable: true }.into()
}

/// An error where jq may give a value. `try` lets it pass, or the program would go on to a wrong result.
pub fn refuse(message: impl Into<String>) -> Error {
    Failure { message: message.into().into(), subject: None, catchable: false }.into()
}

impl Value {
    pub fn object<'a>(fields: impl IntoIterator<Item = (&'a str, Self)>) -> Self {
        fields.into_iter().map(|(name, value)| (name.into(), value)).collect::<Object>().into()
    }

    pub fn kind(&self) -> &'static str {
        match self {
            Self::Null => "null",
            Self::Bool(_) => "boolean",
            Self::Number(_) => "number",
            Self::String(_) | Self::Bytes(_) | Self::Failure(_) => "string",
            Self::Array(_) => "array",
            Self::Object(_) => "object",
        }
    }

    /// The kind and the start of the value, for messages.
    pub fn describe(&self) -> String {
        let mut start = Cursor::new([0; 20]);
        // Writing stops when the buffer is full, so a large value costs no more than a small one.
        self.write(&mut start, Spelling::Jq).ok();
        let mut json = String::from_utf8_lossy(&start.get_ref()[..start.position() as usize]).into_owned();
        if json.len() > 14 {
            json.replace_range(json.floor_char_boundary(11).., "...");
        }
        format!("{} ({json})", self.kind())
    }

    /// An error that starts with this value.
    pub fn fails(&self, complaint: &str) -> Error {
        fail(format!("{} {complaint}", self.describe()))
    }

    pub fn is_null(&self) -> bool {
        matches!(self, Self::Null)
    }

    pub fn is_true(&self) -> bool {
        !matches!(self, Self::Null | Self::Bool(false))
    }

    pub fn as_str(&self) -> Option<&str> {
        if let Self::String(text) = self { Some(text) } else { None }
    }

    pub fn as_array(&self) -> Option<&[Self]> {
        if let Self::Array(items) = self { Some(items) } else { None }
    }

    pub fn as_float(&self) -> Option<f64> {
        if let Self::Number(number) = self { Some(number.to_float()) } else { None }
    }

    /// A string as it is, and anything else as JSON.
    pub fn into_text(self) -> Text {
        match self {
            Self::String(text) => text,
            Self::Bytes(bytes) => String::from_utf8_lossy(&bytes).into(),
            other => other.to_string().into(),
        }
    }

    pub fn into_key(self) -> Outcome<Text> {
        match self {
            Self::String(name) => Ok(name),
            other => Err(fail(format!("Cannot use {} as object key", other.describe()))),
        }
    }

    /// The items of an array or the values of an object.
    pub fn into_children(self) -> Outcome<Vec<Self>> {
        match self {
            Self::Array(items) => Ok(Rc::unwrap_or_clone(items)),
            Self::Object(fields) => Ok(Rc::unwrap_or_clone(fields).into_values()),
            other => Err(other.not_iterable()),
        }
    }

    fn not_iterable(self) -> Error {
        Failure { message: "Cannot iterate over ".into(), subject: Some(self), catchable: true }.into()
    }
}

impl jaq_core::ValT for Value {
    fn from_num(text: &str) -> Outcome {
        Number::parse(text).map(Self::Number).ok_or_else(|| fail(format!("{text:?} is not a number")))
    }

    fn from_map<I: IntoIterator<Item = (Self, Self)>>(fields: I) -> Outcome {
        let fields = fields.into_iter().map(|(name, value)| Ok((name.into_key()?, value)));
        fields.collect::<Outcome<Object>>().map(Self::from)
    }

    fn key_values(self) -> BoxIter<'static, Outcome<(Self, Self)>> {
        match self {
            Self::Array(items) => {
                Box::new((0..items.len()).map(move |at| Ok((at.into(), items[at].clone()))))
            }
            Self::Object(fields) => Box::new((0..fields.len()).filter_map(move |at| {
                let (name, value) = fields.get_index(at)?;
                Some(Ok((Self::String(name.clone()), value.clone())))
            })),
            other => box_once(Err(other.not_iterable())),
        }
    }

    fn values(self) -> BoxIter<'static, Outcome> {
        match self.into_children() {
            Ok(children) => Box::new(children.into_iter().map(Ok)),
            Err(error) => box_once(Err(error)),
        }
    }

    fn index(self, key: &Self) -> Outcome {
        self.get(key)
    }

    fn range(self, range: Range<&Self>) -> Outcome {
        self.get(&(range.start.cloned()..range.end.cloned()).into())
    }

    fn map_values<'a, I: Iterator<Item = ValX<'a, Self>>>(
        self,
        opt: Opt,
        update: impl Fn(Self) -> I,
    ) -> ValX<'a, Self> {
        match self {
            Self::Array(items) => {
                Rc::unwrap_or_clone(items).into_iter().filter_map(|item| update(item).next()).collect()
            }
            Self::Object(fields) => {
                let updated = |(name, value)| Some(update(value).next()?.map(|value| (name, value)));
                let fields = Rc::unwrap_or_clone(fields).into_fields().filter_map(updated);
                fields.collect::<Result<Object, _>>().map(Self::from)
            }
            other => opt.fail(other, |other| Exn::from(other.not_iterable())),
        }
    }

    fn map_index<'a, I: Iterator<Item = ValX<'a, Self>>>(
        mut self,
        key: &Self,
        opt: Opt,
        update: impl Fn(Self) -> I,
    ) -> ValX<'a, Self> {
        let path = std::slice::from_ref(key);
        let old = match self.take_path(path) {
            Ok(old) => old,
            Err(error) => return opt.fail(self, |_| Exn::from(error)),
        };
        match update(old).next().transpose()? {
            Some(new) => self.set_path(path, new)?,
            None => self.delete_paths(vec![path])?,
        }
        Ok(self)
    }

    fn map_range<'a, I: Iterator<Item = ValX<'a, Self>>>(
        self,
        range: Range<&Self>,
        opt: Opt,
        update: impl Fn(Self) -> I,
    ) -> ValX<'a, Self> {
        self.map_index(&(range.start.cloned()..range.end.cloned()).into(), opt, update)
    }

    fn as_bool(&self) -> bool {
        self.is_true()
    }

    fn into_string(self) -> Self {
        Self::String(self.into_text())
    }
}

impl jaq_std::ValT for Value {
    fn into_seq<S: FromIterator<Self>>(self) -> Result<S, Self> {
        match self {
            Self::Array(items) => Ok(Rc::unwrap_or_clone(items).into_iter().collect()),
            other => Err(other),
        }
    }

    fn is_int(&self) -> bool {
        matches!(self, Self::Number(Number::Int(_) | Number::Big(_))) || self.as_isize().is_some()
    }

    fn as_isize(&self) -> Option<isize> {
        let Self::Number(number) = self else { return None };
        number.to_whole()?.try_into().ok()
    }

    fn as_f64(&self) -> Option<f64> {
        self.as_float()
    }

    fn is_utf8_str(&self) -> bool {
        matches!(self, Self::String(_))
    }

    fn as_bytes(&self) -> Option<&[u8]> {
        match self {
            Self::String(text) => Some(text.as_bytes()),
            Self::Bytes(bytes) => Some(bytes),
            _ => None,
        }
    }

    fn as_sub_str(&self, part: &[u8]) -> Self {
        String::from_utf8_lossy(part).as_ref().into()
    }

    fn from_utf8_bytes(bytes: impl AsRef<[u8]> + Send + 'static) -> Self {
        let bytes = bytes.as_ref();
        str::from_utf8(bytes).map_or_else(|_| Self::Bytes(bytes.into()), Self::from)
    }
}

impl From<bool> for Value {
    fn from(truth: bool) -> Self {
        Self::Bool(truth)
    }
}

impl From<i64> for Value {
    fn from(number: i64) -> Self {
        Self::Number(Number::Int(number))
    }
}

impl From<isize> for Value {
    fn from(number: isize) -> Self {
        (number as i64).into()
    }
}

impl From<usize> for Value {
    fn from(count: usize) -> Self {
        Self::Number(Number::computed(count as i64))
    }
}

impl From<f64> for Value {
    fn from(number: f64) -> Self {
        Self::Number(Number::Float(number))
    }
}

impl From<&str> for Value {
    fn from(text: &str) -> Self {
        // `Text::from` would copy a long string one byte at a time.
        let mut copy = Text::with_capacity(text.len());
        copy.push_str(text);
        Self::String(copy)
    }
}

impl From<String> for Value {
    fn from(text: String) -> Self {
        text.as_str().into()
    }
}

impl From<Vec<Self>> for Value {
    fn from(items: Vec<Self>) -> Self {
        Self::Array(Rc::new(items))
    }
}

impl From<Object> for Value {
    fn from(fields: Object) -> Self {
        Self::Object(Rc::new(fields))
    }
}

/// A slice as a step of a path.
impl From<Range<Self>> for Value {
    fn from(range: Range<Self>) -> Self {
        Self::object([("start", range.start.unwrap_or_default()), ("end", range.end.unwrap_or_default())])
    }
}

impl FromIterator<Self> for Value {
    fn from_iter<T: IntoIterator<Item = Self>>(items: T) -> Self {
        Vec::from_iter(items).into()
    }
}
