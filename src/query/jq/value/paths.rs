//! Reading, setting and deleting by key and by path. A key is a name, an index, or a slice as `{start, end}`.

use std::ops::Range;
use std::rc::Rc;

use super::{Error, Object, Outcome, Value, fail};

/// jq's own limit.
const LAST_INDEX: i64 = (1 << 29) - 1;

impl Value {
    /// `.[key]`
    pub fn get(&self, key: &Self) -> Outcome {
        Ok(match (self, key) {
            (Self::Object(fields), Self::String(name)) => fields.get(name).cloned().unwrap_or_default(),
            (Self::Array(items), Self::Number(_)) => {
                position(key, items.len()).map(|at| items[at].clone()).unwrap_or_default()
            }
            (Self::Null, Self::String(_) | Self::Number(_) | Self::Object(_)) => Self::Null,
            (Self::Array(items), Self::Object(slice)) => items[span(slice, items.len())?].to_vec().into(),
            (Self::String(text), Self::Object(slice)) => {
                let span = span(slice, text.chars().count())?;
                text.chars().skip(span.start).take(span.len()).collect::<String>().into()
            }
            (Self::Array(items), Self::Array(run)) => {
                let windows = items.windows(run.len().max(1)).enumerate();
                windows.filter(|(_, window)| *window == run.as_slice()).map(|(at, _)| at.into()).collect()
            }
            (Self::Bytes(bytes), Self::Number(_)) => {
                position(key, bytes.len()).map(|at| i64::from(bytes[at]).into()).unwrap_or_default()
            }
            (Self::Bytes(bytes), Self::Object(slice)) => Self::Bytes(bytes[span(slice, bytes.len())?].into()),
            _ => return Err(self.not_indexable(key)),
        })
    }

    pub fn get_path(&self, path: &[Self]) -> Outcome {
        path.iter().try_fold(self.clone(), |value, key| value.get(key))
    }

    /// Like [`Self::get_path`], but moves the value out, so that changing it copies nothing.
    pub fn take_path(&mut self, path: &[Self]) -> Outcome {
        let Some((key, rest)) = path.split_first() else { return Ok(std::mem::take(self)) };
        match self.child_mut(key) {
            Some(child) => child.take_path(rest),
            None => self.get_path(path),
        }
    }

    /// Creates whatever is missing on the way.
    pub fn set_path(&mut self, path: &[Self], new: Self) -> Outcome<()> {
        let Some((key, rest)) = path.split_first() else {
            *self = new;
            return Ok(());
        };
        if let Some(child) = self.child_mut(key) {
            return child.set_path(rest, new);
        }
        let mut child = self.get(key)?;
        child.set_path(rest, new)?;
        self.set(key, child)
    }

    /// All paths refer to the value as it was, so deleting one item does not shift the next.
    pub fn delete_paths(&mut self, mut paths: Vec<&[Self]>) -> Outcome<()> {
        paths.sort_unstable_by(Ord::cmp);
        if paths.first().is_some_and(|path| path.is_empty()) {
            *self = Self::Null;
            return Ok(());
        }
        let mut doomed = Vec::new();
        for group in paths.chunk_by(|left, right| left[0] == right[0]) {
            let key = &group[0][0];
            if group[0].len() == 1 {
                doomed.push(key);
                continue;
            }
            let mut child = self.take_path(std::slice::from_ref(key))?;
            if !child.is_null() {
                child.delete_paths(group.iter().map(|path| &path[1..]).collect())?;
                self.set(key, child)?;
            }
        }
        if doomed.is_empty() { Ok(()) } else { self.delete_keys(&doomed) }
    }

    fn child_mut(&mut self, key: &Self) -> Option<&mut Self> {
        match (self, key) {
            (Self::Object(fields), Self::String(name)) => Rc::make_mut(fields).get_mut(name),
            (Self::Array(items), Self::Number(_)) => {
                position(key, items.len()).map(|at| &mut Rc::make_mut(items)[at])
            }
            _ => None,
        }
    }

    fn set(&mut self, key: &Self, new: Self) -> Outcome<()> {
        if self.is_null() {
            *self = if key.as_str().is_some() { Object::default().into() } else { Vec::new().into() };
        }
        match (&mut *self, key) {
            (Self::Object(fields), Self::String(name)) => {
                Rc::make_mut(fields).insert(name.clone(), new);
            }
            (Self::Array(items), Self::Number(_)) => set_item(Rc::make_mut(items), key, new)?,
            (Self::Array(items), Self::Object(slice)) => {
                let span = span(slice, items.len())?;
                let new = new.as_array();
                let new =
                    new.ok_or_else(|| fail("A slice of an array can only be assigned another array"))?;
                Rc::make_mut(items).splice(span, new.iter().cloned());
            }
            (Self::String(_), Self::Object(_)) => return Err(fail("Cannot update string slices")),
            (other, _) => {
                return Err(fail(format!("Cannot update field at {} index of {}", key.kind(), other.kind())));
            }
        }
        Ok(())
    }

    /// `keys` are sorted.
    fn delete_keys(&mut self, keys: &[&Self]) -> Outcome<()> {
        match self {
            Self::Null => {}
            Self::Object(fields) => {
                let wrong = |key: &Self| fail(format!("Cannot delete {} field of object", key.kind()));
                let names = keys.iter().map(|key| key.as_str().ok_or_else(|| wrong(key)));
                let names = names.collect::<Outcome<Vec<_>>>()?;
                Rc::make_mut(fields).retain(|name| names.binary_search(&name).is_err());
            }
            Self::Array(items) => {
                let mut kept = vec![true; items.len()];
                for key in keys {
                    let span = match key {
                        Self::Number(_) => position(key, items.len()).map_or(0..0, |at| at..at + 1),
                        Self::Object(slice) => span(slice, items.len())?,
                        _ => return Err(fail(format!("Cannot delete {} element of array", key.kind()))),
                    };
                    kept[span].fill(false);
                }
                let mut kept = kept.into_iter();
                Rc::make_mut(items).retain(|_| kept.next() == Some(true));
            }
            other => return Err(fail(format!("Cannot delete fields from {}", other.kind()))),
        }
        Ok(())
    }

    fn not_indexable(&self, key: &Self) -> Error {
        match key {
            Self::String(_) => fail(format!("Cannot index {} with string {key}", self.kind())),
            _ => fail(format!("Cannot index {} with {}", self.kind(), key.kind())),
        }
    }
}

/// An index without its fraction, counted from the end if it is negative. `None` for NaN.
fn resolve(index: &Value, length: usize) -> Option<i64> {
    let index = index.as_float().filter(|index| !index.is_nan())? as i64;
    Some(if index < 0 { index + length as i64 } else { index })
}

fn position(index: &Value, length: usize) -> Option<usize> {
    usize::try_from(resolve(index, length)?).ok().filter(|&at| at < length)
}

fn set_item(items: &mut Vec<Value>, index: &Value, new: Value) -> Outcome<()> {
    let at = match resolve(index, items.len()) {
        None => return Err(fail("Cannot set array element at NaN index")),
        Some(..0) => return Err(fail("Out of bounds negative array index")),
        Some(at @ 0..=LAST_INDEX) => at as usize,
        Some(_) => return Err(fail("Array index too large")),
    };
    items.resize(items.len().max(at + 1), Value::Null);
    items[at] = new;
    Ok(())
}

/// What a slice covers. Fractions widen it.
fn span(slice: &Object, length: usize) -> Outcome<Range<usize>> {
    let length = length as f64;
    let bound = |name, open: f64| match slice.get(name) {
        Some(bound) if bound.is_null() || bound.is_nan() => Ok(open),
        Some(Value::Number(bound)) => {
            let bound = bound.to_float();
            Ok(if bound < 0.0 { bound + length } else { bound }.clamp(0.0, length))
        }
        _ => Err(fail("Array/string slice indices must be integers")),
    };
    let start = bound("start", 0.0)?.floor();
    let end = bound("end", length)?.ceil().max(start);
    Ok(start as usize..end as usize)
}
