//! Commands, as they are sent.

use crate::common::hashing::{Hash, hex};

/// Each word goes with its length, so no argument can be taken for a command.
#[derive(Default)]
pub struct Command {
    words: usize,
    encoded: Vec<u8>,
}

impl Command {
    pub fn new(name: &str, arguments: impl Arguments) -> Self {
        let mut command = Self::default();
        (name, arguments).add_to(&mut command);
        command
    }

    fn push(&mut self, word: &[u8]) {
        self.words += 1;
        for part in [format!("${}\r\n", word.len()).as_bytes(), word, b"\r\n"] {
            self.encoded.extend_from_slice(part);
        }
    }

    pub(super) fn to_bytes(&self) -> Vec<u8> {
        [format!("*{}\r\n", self.words).as_bytes(), &self.encoded].concat()
    }
}

/// Lua, which Redis knows by its digest once it is loaded.
pub struct Script {
    source: &'static str,
    digest: String,
}

/// A script with its key and arguments.
pub struct Invocation {
    pub(super) source: &'static str,
    pub(super) command: Command,
}

impl Script {
    pub fn new(source: &'static str) -> Self {
        Self { source, digest: hex(&Hash::Sha1.of(source.as_bytes())) }
    }

    pub fn with(&self, key: &str, arguments: impl Arguments) -> Invocation {
        Invocation {
            source: self.source,
            command: Command::new("EVALSHA", (&self.digest, 1, key, arguments)),
        }
    }
}

/// Any number of a command's words. Tuples and lists are flattened.
pub trait Arguments {
    fn add_to(&self, command: &mut Command);
}

impl Arguments for Vec<u8> {
    fn add_to(&self, command: &mut Command) {
        command.push(self);
    }
}

impl Arguments for bool {
    fn add_to(&self, command: &mut Command) {
        command.push(if *self { b"1" } else { b"0" });
    }
}

impl<T: Arguments + ?Sized> Arguments for &T {
    fn add_to(&self, command: &mut Command) {
        T::add_to(self, command);
    }
}

impl<T: Arguments> Arguments for Vec<T> {
    fn add_to(&self, command: &mut Command) {
        for item in self {
            item.add_to(command);
        }
    }
}

impl Arguments for () {
    fn add_to(&self, _: &mut Command) {}
}

macro_rules! sent_as_text {
    ($($type:ty),*) => {$(
        impl Arguments for $type {
            fn add_to(&self, command: &mut Command) {
                command.push(self.to_string().as_bytes());
            }
        }
    )*};
}
sent_as_text!(str, String, i32, i64, u32, u64);

macro_rules! sent_in_order {
    ($(($($type:ident $index:tt),*))*) => {$(
        impl<$($type: Arguments),*> Arguments for ($($type,)*) {
            fn add_to(&self, command: &mut Command) {
                $(self.$index.add_to(command);)*
            }
        }
    )*};
}
sent_in_order!((A 0, B 1) (A 0, B 1, C 2) (A 0, B 1, C 2, D 3) (A 0, B 1, C 2, D 3, E 4));

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn arguments_are_flattened_and_a_line_end_in_one_stays_data() {
        let command = Command::new("X", ("é\r\nQUIT", vec![(7, true)], Vec::<u8>::new(), ()));
        let expected = "*5\r\n$1\r\nX\r\n$8\r\né\r\nQUIT\r\n$1\r\n7\r\n$1\r\n1\r\n$0\r\n\r\n";
        assert_eq!(command.to_bytes(), expected.as_bytes());
    }
}
