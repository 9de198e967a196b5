//! Reads the refresh tokens out of a damaged database.
//!
//! SQLite reaches a row only through the header, the schema and the pages above it, and any of those may be what
//! is damaged. So each page is also read by itself, as <https://www.sqlite.org/fileformat2.html> lays it out.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};

use rusqlite::{Connection, OpenFlags};

use super::{Codec, Record};

const PAGE: usize = 4096;
const LOG_HEADER: u64 = 32;
const FRAME_HEADER: usize = 24;
const TABLE_LEAF: u8 = 13;
const CREDENTIALS: &str = "SELECT id, data FROM records WHERE id > 'credential:' AND id < 'credential;'";

type Row = (String, Vec<u8>);

pub struct Salvaged {
    pub settings: BTreeMap<String, Vec<u8>>,
    pub credentials: BTreeMap<String, Vec<u8>>,
}

pub fn with_suffix(path: &Path, suffix: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}

pub fn read(database: &Path, codec: &Codec) -> Salvaged {
    let decode = |id: &str, data: &[u8]| match codec.decode(id, data.to_vec())?.record? {
        Record::Credential(credential) => Some(credential),
        _ => None,
    };
    let mut credentials = select(database, CREDENTIALS);
    let log = pages(&with_suffix(database, "-wal"), LOG_HEADER, FRAME_HEADER);
    for (id, data) in pages(database, 0, 0).chain(log).flat_map(|page| credentials_in(&page)) {
        // The log and the free pages hold earlier states too.
        let known = credentials.get(&id).and_then(|known| decode(&id, known));
        if decode(&id, &data).is_some_and(|found| known.is_none_or(|known| found.is_newer_than(&known))) {
            credentials.insert(id, data);
        }
    }
    Salvaged { settings: select(database, "SELECT name, value FROM settings"), credentials }
}

/// The rows up to the first that SQLite cannot read.
fn select(database: &Path, query: &str) -> BTreeMap<String, Vec<u8>> {
    let rows = || -> rusqlite::Result<_> {
        let connection = Connection::open_with_flags(database, OpenFlags::SQLITE_OPEN_READ_ONLY)?;
        // With this, a file that is shorter than its header says is still read.
        connection.pragma_update(None, "writable_schema", true)?;
        let mut statement = connection.prepare(query)?;
        Ok(statement.query_map([], |row| Row::try_from(row))?.map_while(Result::ok).collect())
    };
    // SQLite deletes the log of an empty database.
    let is_empty = database.metadata().is_ok_and(|file| file.len() == 0);
    if is_empty { BTreeMap::new() } else { rows().unwrap_or_default() }
}

/// The pages of a file that has `start` bytes before them all, and `gap` before each.
fn pages(path: &Path, start: u64, gap: usize) -> impl Iterator<Item = Vec<u8>> + use<> {
    let mut file = File::open(path).and_then(|mut file| file.seek(SeekFrom::Start(start)).map(|_| file)).ok();
    std::iter::from_fn(move || {
        let mut frame = Vec::new();
        file.as_mut()?.take((gap + PAGE) as u64).read_to_end(&mut frame).ok()?;
        (frame.len() > gap).then(|| frame.split_off(gap))
    })
}

fn credentials_in(page: &[u8]) -> Vec<Row> {
    let [TABLE_LEAF, _, _, high, low, _, _, _, offsets @ ..] = page else { return Vec::new() };
    let offsets = offsets.as_chunks().0.iter().take(u16::from_be_bytes([*high, *low]).into());
    offsets.filter_map(|offset| credential(page.get(u16::from_be_bytes(*offset).into()..)?)).collect()
}

/// A row that goes on in another page comes out wrong, and then does not decode.
fn credential(mut cell: &[u8]) -> Option<Row> {
    let [_size, _row_id, _header_size, id_type, data_type] = [(); 5].map(|()| varint(&mut cell));
    let (id, rest) = cell.split_at_checked(id_type?.checked_sub(13)? / 2)?;
    let id = str::from_utf8(id).ok().filter(|id| id.starts_with("credential:"))?;
    Some((id.into(), rest.get(..data_type?.checked_sub(12)? / 2)?.into()))
}

fn varint(bytes: &mut &[u8]) -> Option<usize> {
    let digits = bytes.split_off(..=bytes.iter().take(8).position(|byte| *byte < 0x80)?)?;
    Some(digits.iter().fold(0, |number, byte| number << 7 | usize::from(byte & 0x7f)))
}
