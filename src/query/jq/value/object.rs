//! jq's objects. The rows of a reply mostly have the same names, so objects share one copy of their names.

use std::rc::Rc;

use foldhash::fast::RandomState;

use super::{Text, Value};

pub type Names = indexmap::IndexSet<Text, RandomState>;

/// Fields in the order in which they were added.
#[derive(Clone, Debug, Default)]
pub struct Object {
    /// Copied before a name is added or removed, if another object shares it.
    names: Rc<Names>,
    /// One for each name, in the same order.
    values: Vec<Value>,
}

impl Object {
    /// There must be one value for each name.
    pub(super) fn with_names(names: Rc<Names>, values: Vec<Value>) -> Self {
        debug_assert_eq!(names.len(), values.len());
        Self { names, values }
    }

    pub fn len(&self) -> usize {
        self.values.len()
    }

    pub fn is_empty(&self) -> bool {
        self.values.is_empty()
    }

    pub fn contains_key(&self, name: &str) -> bool {
        self.names.contains(name)
    }

    pub fn get(&self, name: &str) -> Option<&Value> {
        self.values.get(self.names.get_index_of(name)?)
    }

    pub fn get_mut(&mut self, name: &str) -> Option<&mut Value> {
        self.values.get_mut(self.names.get_index_of(name)?)
    }

    pub fn get_index(&self, position: usize) -> Option<(&Text, &Value)> {
        self.names.get_index(position).zip(self.values.get(position))
    }

    pub fn iter(&self) -> impl Iterator<Item = (&Text, &Value)> {
        self.names.iter().zip(&self.values)
    }

    pub fn into_values(self) -> Vec<Value> {
        self.values
    }

    pub fn into_fields(self) -> impl Iterator<Item = (Text, Value)> {
        let names = self.names;
        self.values.into_iter().enumerate().map(move |(position, value)| (names[position].clone(), value))
    }

    /// A name that is there already keeps its position.
    pub fn insert(&mut self, name: Text, value: Value) {
        match self.get_mut(&name) {
            Some(old) => *old = value,
            None => {
                Rc::make_mut(&mut self.names).insert(name);
                self.values.push(value);
            }
        }
    }

    pub fn retain(&mut self, keeps: impl Fn(&str) -> bool) {
        let mut names = self.names.iter();
        self.values.retain(|_| names.next().is_some_and(|name| keeps(name)));
        if self.values.len() < self.names.len() {
            Rc::make_mut(&mut self.names).retain(|name| keeps(name));
        }
    }
}

/// The order of the fields does not count.
impl PartialEq for Object {
    fn eq(&self, other: &Self) -> bool {
        self.len() == other.len() && self.iter().all(|(name, value)| other.get(name) == Some(value))
    }
}

impl Extend<(Text, Value)> for Object {
    fn extend<T: IntoIterator<Item = (Text, Value)>>(&mut self, fields: T) {
        for (name, value) in fields {
            self.insert(name, value);
        }
    }
}

impl FromIterator<(Text, Value)> for Object {
    fn from_iter<T: IntoIterator<Item = (Text, Value)>>(fields: T) -> Self {
        let mut object = Self::default();
        object.extend(fields);
        object
    }
}
