//! Where the parts of a large document lie, so that one can be read without the rest.

use std::ops::Range;
use std::sync::Arc;

use indexmap::IndexMap;

use super::Scanner;

/// A value's place in its document. It holds none of the document's values.
#[derive(Clone, Debug)]
pub struct Outline {
    pub span: Range<usize>,
    /// `None` for a scalar, and for an array or object that is small enough to parse whole.
    pub children: Option<Arc<Children>>,
}

#[derive(Debug)]
pub enum Children {
    Items(Vec<Outline>),
    Fields(IndexMap<Box<str>, Outline>),
}

impl Outline {
    /// Arrays and objects of up to `read_whole` bytes are not gone into.
    pub fn of(json: &[u8], read_whole: usize) -> Option<Self> {
        let mut scanner = Scanner::new(json)?;
        let outline = Self::at(&mut scanner, json.len(), read_whole)?;
        scanner.end().map(|()| outline)
    }

    fn at(scanner: &mut Scanner<'_>, length: usize, read_whole: usize) -> Option<Self> {
        let mut inside = scanner.clone();
        scanner.skip_value()?;
        let span = length - inside.bytes_left()..length - scanner.bytes_left();
        let child = |scanner: &mut Scanner<'_>| Self::at(scanner, length, read_whole);
        let children = match inside.peek()? {
            b'[' if span.len() > read_whole => {
                let mut items = Vec::new();
                inside.each_item(|scanner| child(scanner).map(|item| items.push(item)))?;
                Some(Children::Items(items))
            }
            b'{' if span.len() > read_whole => {
                let fields = inside.fields(child)?.into_iter();
                Some(Children::Fields(fields.map(|(name, field)| (name.into(), field)).collect()))
            }
            _ => None,
        };
        Some(Self { span, children: children.map(Arc::new) })
    }

    /// About how much memory it takes.
    pub fn weight(&self) -> usize {
        const FIELD: usize = 48;
        let of_children = match self.children.as_deref() {
            Some(Children::Items(items)) => items.iter().map(Self::weight).sum(),
            Some(Children::Fields(fields)) => {
                fields.iter().map(|(name, field)| FIELD + name.len() + field.weight()).sum()
            }
            None => 0,
        };
        size_of::<Self>() + of_children
    }
}
