//! Reply formats, against the programs that people read them with.
