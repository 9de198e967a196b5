use ::csv::{QuoteStyle, Terminator, WriterBuilder};
use proptest::prelude::*;
use serde_json::{Map, Value};

use super::*;
use crate::common::testing::seeded;

#[derive(Debug)]
struct Table {
    names: Vec<String>,
    rows: Vec<Vec<String>>,
    separator: u8,
    quotes_all: bool,
    line_end: Terminator,
}

fn table() -> impl Strategy<Value = Table> {
    let names = prop::collection::btree_set("[a-zé]{1,5}", 2..5);
    let line_end = prop::sample::select(vec![Terminator::CRLF, Terminator::Any(b'\n')]);
    (names, prop::sample::select(&b",;\t"[..]), any::<bool>(), line_end).prop_flat_map(
        |(names, separator, quotes_all, line_end)| {
            let row = ("[1-9]", prop::collection::vec("[a-c0-9é ,;\t\"\r\n]{0,6}", names.len() - 1))
                .prop_map(|(id, fields)| [vec![id], fields].concat());
            let names = Vec::from_iter(names);
            prop::collection::vec(row, 1..6).prop_map(move |rows| Table {
                names: names.clone(),
                rows,
                separator,
                quotes_all,
                line_end,
            })
        },
    )
}

impl Table {
    /// As another writer spells it.
    fn text(&self) -> String {
        let mut writer = WriterBuilder::new()
            .delimiter(self.separator)
            .terminator(self.line_end)
            .quote_style(if self.quotes_all { QuoteStyle::Always } else { QuoteStyle::Necessary })
            .flexible(true)
            .from_writer(Vec::new());
        [&self.names].into_iter().chain(&self.rows).for_each(|row| writer.write_record(row).unwrap());
        String::from_utf8(writer.into_inner().unwrap()).unwrap()
    }

    fn value(&self) -> Value {
        let object = |row: &Vec<String>| -> Map<_, _> {
            self.names.iter().cloned().zip(row.iter().cloned().map(Value::from)).collect()
        };
        self.rows.iter().map(object).collect()
    }
}

fn read(text: &str) -> Result<Value, Failure> {
    super::read(text, &CsvOptions::default(), 1 << 20, &mut Notes::new())
        .map(|table| table.json.tree().unwrap())
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn a_table_reads_back_as_it_was_written(table in table()) {
        prop_assert_eq!(read(&table.text()), Ok(table.value()));
    }

    #[test]
    fn a_title_and_empty_rows_change_nothing(table in table(), title in "(Prices|# Made today)\n{1,2}", end in "\n{0,2}") {
        prop_assert_eq!(read(&format!("{title}{}{end}", table.text())), Ok(table.value()));
    }

    #[test]
    fn a_ragged_row_is_refused(mut table in table(), row in any::<prop::sample::Index>(), grows in any::<bool>()) {
        let row = row.get_mut(&mut table.rows);
        if grows { row.push("x".into()) } else { row.truncate(row.len() - 1) }
        prop_assert!(read(&table.text()).is_err(), "{:?}", table.text());
    }

    #[test]
    fn a_table_cut_inside_a_quote_is_refused(table in table(), rest in "[a-c,;\n]{0,5}") {
        let text = format!("{}\"{rest}", table.text());
        prop_assert!(read(&text).is_err(), "{text:?}");
    }

    #[test]
    fn any_text_gives_objects_of_strings_or_a_failure(text in "[ab1é#,;|\t \"\r\n]{0,40}") {
        let is_row = |row: &Value| row.as_object().is_some_and(|row| row.values().all(Value::is_string));
        prop_assert!(read(&text).ok().is_none_or(|rows| rows.as_array().unwrap().iter().all(is_row)));
    }
}
