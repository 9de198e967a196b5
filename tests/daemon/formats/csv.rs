//! CSV, as programs and spreadsheets write it.

use super::{assert_fails, assert_noted};
use crate::polling::site::{Canned, Site, polling, utf16};
use crate::polling::table::{assert_refused_after, assert_served, poll};

const CSV: &str = "format = 'csv'";
const PRICES: &str = r#"[{"city":"Köln","price":"1.79"},{"city":"Bonn, Süd","price":"007"}]"#;
const CLEAN: &str = "city,price\nKöln,1.79\n\"Bonn, Süd\",007\n";

fn csv(body: impl AsRef<[u8]>) -> Canned {
    Canned::typed("text/csv", body)
}

#[tokio::test]
async fn every_way_of_saving_a_table_gives_the_same_value() {
    let tabs = "city\tprice\r\nKöln\t1.79\r\nBonn, Süd\t007\r\n";
    let bodies: [Vec<u8>; _] = [
        CLEAN.into(),
        CLEAN.trim_end().into(),
        format!("\u{feff}{}", CLEAN.replace('\n', "\r\n")).into(),
        CLEAN.replace('\n', "\r").into(),
        CLEAN.replace('\n', "\r\r\n").into(),
        CLEAN.replace('\n', ",\n").into(),
        CLEAN.replace('\n', " \n").into(),
        format!("\n\n{CLEAN},\n  \n,\n\u{1a}").into(),
        CLEAN.replacen('\n', "\n\n", 1).into(),
        "city;price\nKöln;1.79\nBonn, Süd;007\n".into(),
        "sep=;\ncity;price\nKöln;1.79\nBonn, Süd;007\n".into(),
        "city|price\nKöln|1.79\nBonn, Süd|007\n".into(),
        "city, price\nKöln, 1.79\n \"Bonn, Süd\", 007\n".into(),
        "\"city\",\"price\"\n\"Köln\",\"1.79\"\n\"Bonn, Süd\",\"007\"\n".into(),
        tabs.into(),
        utf16(&format!("\u{feff}{tabs}"), u16::to_le_bytes),
        format!("Fuel prices\n{CLEAN}").into(),
        format!("Fuel prices,\n,\n{CLEAN}").into(),
        format!("Fuel prices; March\nAll stations\n\n{CLEAN}").into(),
        format!("Fuel prices, March\n{tabs}").into(),
        format!("Fuel prices, March\n\n{CLEAN}").into(),
        format!("# Made: May 1, 2026\n# Source: pumps\n{CLEAN}").into(),
    ];
    assert_served(&bodies.map(|body| (CSV, csv(body), PRICES))).await;
}

#[tokio::test]
async fn fields_keep_their_text() {
    assert_served(&[
        (CSV, csv("a,b\n\"x\r\ny\",\"say \"\"hi\"\"\"\n"), r#"[{"a":"x\r\ny","b":"say \"hi\""}]"#),
        (CSV, csv("a,b\n x ,5\" disk\n,NaN\n"), r#"[{"a":" x ","b":"5\" disk"},{"a":"","b":"NaN"}]"#),
        (CSV, csv("a\tb\n\"Al\" Y\tz\n"), r#"[{"a":"\"Al\" Y","b":"z"}]"#),
        (CSV, csv("a;b\nx;1,5\ny;2,5\n"), r#"[{"a":"x","b":"1,5"},{"a":"y","b":"2,5"}]"#),
        (CSV, csv("a,b\nx;y,1\n"), r#"[{"a":"x;y","b":"1"}]"#),
        (CSV, csv("#,name\n1,x\n#2,y\n"), r##"[{"#":"1","name":"x"},{"#":"#2","name":"y"}]"##),
        (CSV, csv(",a\n0,x\n"), r#"[{"":"0","a":"x"}]"#),
        (CSV, csv("ip\n10.0.0.1\n10.0.0.2\n"), r#"[{"ip":"10.0.0.1"},{"ip":"10.0.0.2"}]"#),
        (CSV, csv("a,b\n"), "[]"),
        (CSV, csv("Towns, north\na,b,c\nx,y,z\n"), r#"[{"a":"x","b":"y","c":"z"}]"#),
        (CSV, csv("Prices, March\nday,a,b\nMon,1,2\n"), r#"[{"day":"Mon","a":"1","b":"2"}]"#),
        (
            CSV,
            csv("Source,Bank,\n\nUpdated,May,\n\nland,2024,2025,\nDE,1,2,\n"),
            r#"[{"land":"DE","2024":"1","2025":"2"}]"#,
        ),
        ("format = 'csv'\njsonpath = '$[*].price'", csv(CLEAN), r#"["1.79","007"]"#),
        ("", csv(CLEAN), CLEAN),
    ])
    .await;
}

#[tokio::test]
async fn what_is_ambiguous_fails_until_an_option_settles_it() {
    let rows = [
        ("a,b;c\nx,y;z\n", "separator", "separator = ';'", r#"[{"a,b":"x,y","c":"z"}]"#),
        (
            "x,1.5\ny,2\n",
            "`csv.columns`",
            "columns = ['k', 'v']",
            r#"[{"k":"x","v":"1.5"},{"k":"y","v":"2"}]"#,
        ),
        ("hour,1\nx,2\n", "skip = 0", "skip = 0", r#"[{"hour":"x","1":"2"}]"#),
        ("a,a\n1,2\n", "`a` is repeated", "skip = 1, columns = ['a', 'b']", r#"[{"a":"1","b":"2"}]"#),
        ("Who,,Sum\na,b,c\nx,y,1\n", "column 2 has no name", "skip = 1", r#"[{"a":"x","b":"y","c":"1"}]"#),
        ("Prices, March\na,b\n1,2\n", "skip = 1", "skip = 1", r#"[{"a":"1","b":"2"}]"#),
        ("Station,Bonn\nUnit,C\n\na,b\n1,2\n", "skip = 3", "skip = 3", r#"[{"a":"1","b":"2"}]"#),
        ("Names\n\nname\nx\ny\n", "skip = 2", "skip = 2", r#"[{"name":"x"},{"name":"y"}]"#),
        ("price\n1,5\n2,5\n", "ragged", "separator = ';'", r#"[{"price":"1,5"},{"price":"2,5"}]"#),
        (
            "2026-12-01 10:00,21.5 C\n2026-12-01 11:00,22 C",
            "`csv.columns`",
            "columns = ['t', 'c']",
            r#"[{"t":"2026-12-01 10:00","c":"21.5 C"},{"t":"2026-12-01 11:00","c":"22 C"}]"#,
        ),
        (
            "2026-12-01 10:00,online",
            "`csv.columns`",
            "columns = ['t', 's']",
            r#"[{"t":"2026-12-01 10:00","s":"online"}]"#,
        ),
        (
            "2026-12-01T10:00Z,1950\n2026-12-01T11:00Z,2310",
            "`csv.columns`",
            "columns = ['t', 'w']",
            r#"[{"t":"2026-12-01T10:00Z","w":"1950"},{"t":"2026-12-01T11:00Z","w":"2310"}]"#,
        ),
        (
            "on;1 Dec 2026\noff;12 Jan 2027",
            "`csv.columns`",
            "columns = ['s', 't']",
            r#"[{"s":"on","t":"1 Dec 2026"},{"s":"off","t":"12 Jan 2027"}]"#,
        ),
        ("#made,today\n#by,tool\na,b\nx,1\n", "skip = 2", "skip = 2", r#"[{"a":"x","b":"1"}]"#),
        ("name\n", "one line of text", "separator = ','", "[]"),
        ("", "empty", "columns = ['a']", "[]"),
    ];
    assert_fails(&rows.map(|(body, words, ..)| (CSV, csv(body), words))).await;
    let settings = rows.map(|(_, _, options, _)| format!("format = 'csv'\ncsv = {{ {options} }}"));
    let settled =
        settings.iter().zip(rows).map(|(settings, (body, .., value))| (&**settings, csv(body), value));
    assert_served(&settled.collect::<Vec<_>>()).await;
}

#[tokio::test]
async fn options_describe_tables_that_are_not_detected() {
    assert_served(&[
        ("csv = { separator = ':' }", csv("a:b\n1:2"), r#"[{"a":"1","b":"2"}]"#),
        (r"csv = { separator = '\t' }", csv("a\tb,c\n1\t2,3"), r#"[{"a":"1","b,c":"2,3"}]"#),
        ("csv = { columns = ['city', 'price'] }", csv(CLEAN), PRICES),
        ("csv = { skip = 1 }", csv(format!("\"an open quote\n{CLEAN}")), PRICES),
    ])
    .await;
}

#[tokio::test]
async fn a_broken_table_or_another_format_never_replaces_a_value() {
    let long = "a,b\n".to_owned() + &"1,2\n".repeat(500);
    let rows = [
        ("a,b\n1,2\n3\n4,5\n", "line 3"),
        ("a,b\n1,2\n3,4,5\n", "line 3"),
        ("a,b\n1,2,3\n4,5,6\n", "line 2"),
        ("a,b\nx,y,z\nu,v,w\n", "line 2"),
        ("a,b\nx\nu,v\nw,z\n", "line 2"),
        ("Title\n\na;b\n\"x\ny\";2\n3\n", "line 6"),
        ("name,tags\nx,a;b\ny,c;d,e\n", "line 3"),
        (&format!("{long}Total: 500\n"), "line 502"),
        ("a,b\n1,\"cut sho", "never closed"),
        ("a,b\n\"x\"y,2\n", "closing quote"),
        ("a,\"b\n1,2\n", "never closed"),
        (r#"{"error":"slow down","code":7}"#, "JSON"),
        ("<Error><Code>Denied</Code></Error>", "XML"),
        ("<!DOCTYPE html>\n<p>Sign in, please", "HTML page"),
        ("Forbidden\n", "one line of text"),
        ("Rate limit exceeded, please try again later.", "message in words"),
        ("You have exceeded your quota.\nSee our pricing page.\n", "message in words"),
        ("ERROR,no such key", "first column"),
        ("code,message\n429,slow down\n", "first column"),
    ];
    assert_refused_after(csv(CLEAN), &rows.map(|(body, words)| (CSV, csv(body), ("decode", words)))).await;
}

#[tokio::test]
async fn a_message_is_no_table_whatever_the_options() {
    let (renamed, named) = ("csv = { skip = 1, columns = ['a', 'b'] }", "csv = { columns = ['a', 'b'] }");
    assert_fails(&[
        (CSV, csv("Invalid API key, please check your account"), "message in words"),
        (named, csv("Rate limit exceeded, try later"), "message in words"),
        (renamed, csv("Service unavailable"), "message in words"),
        (renamed, csv("Forbidden"), "neither rows nor a header"),
    ])
    .await;
    assert_served(&[
        (renamed, csv("x;y\n"), "[]"),
        (CSV, csv("first name, serial no.\n"), "[]"),
        (CSV, csv("land,2026-12-01,2026-12-02\n"), "[]"),
        (CSV, csv("land,2026-12-01\nDE,3.1\n"), r#"[{"land":"DE","2026-12-01":"3.1"}]"#),
        (CSV, csv("quote\nPlease sit down.\n"), r#"[{"quote":"Please sit down."}]"#),
    ])
    .await;
}

#[tokio::test]
async fn a_table_may_change_its_columns() {
    let (site, daemon) = poll([(CSV, csv("week 1,price\nx,1\n"))]).await;
    for (body, value) in [("id,week 2\n1,x\n", r#"[{"id":"1","week 2":"x"}]"#), ("id,town\n", "[]")] {
        site.set("/0", csv(body));
        daemon.refresh("row0").await.expect(200);
        assert_eq!(daemon.read("row0").await.text(), value);
    }
}

#[tokio::test]
async fn a_message_in_place_of_a_page_does_not_end_the_list() {
    let pages = [("/1", "a,b\nx,1\n"), ("/2", "ERROR,busy"), ("/3", "a,b\n")];
    let site = Site::with(pages.map(|(path, body)| (path, csv(body)))).await;
    let config =
        "[api.a]\nurl = 'UPSTREAM/{{ page }}'\nmin_gap = 0\nformat = 'csv'\npages = { next = 'page' }";
    let daemon = polling(&site.upstream, config).await;
    assert!(daemon.failure("a").await.to_string().contains("first column"));
    site.set("/2", csv("a,b\ny,2\n"));
    daemon.refresh("a").await.expect(200);
    assert_eq!(daemon.read("a").await.text(), r#"[{"a":"x","b":"1"},{"a":"y","b":"2"}]"#);
}

#[tokio::test]
async fn comments_are_told_from_headers_that_start_alike() {
    let rows = [
        ("# a, b\n# c, d\ntime,level\n2026-12-01,3.1\n", r#"[{"time":"2026-12-01","level":"3.1"}]"#),
        ("# exported 2026-12-01, do not edit\nname,city\nA,B", r#"[{"name":"A","city":"B"}]"#),
        ("# gen\nid|name\n1|A\n", r#"[{"id":"1","name":"A"}]"#),
        ("#\n# a; b,,\n\nid,name,n\n1,A,2\n", r#"[{"id":"1","name":"A","n":"2"}]"#),
        ("# gen\n#,name\n1,A\n", r##"[{"#":"1","name":"A"}]"##),
        ("# gen, today\n#time,level\n1,2\n", r##"[{"#time":"1","level":"2"}]"##),
        ("# of items,name\n3,A\n", r##"[{"# of items":"3","name":"A"}]"##),
        (
            "#rgb,name\n#fff,white\nred,red\n",
            r##"[{"#rgb":"#fff","name":"white"},{"#rgb":"red","name":"red"}]"##,
        ),
        ("#id\n1\n", r##"[{"#id":"1"}]"##),
    ];
    assert_served(&rows.map(|(body, value)| (CSV, csv(body), value))).await;
}

#[tokio::test]
async fn a_header_that_may_be_none_is_noted() {
    assert_noted(
        CSV,
        csv("meter,1950\nmeter,2310\n"),
        "read as the header",
        csv("meter,2025,2026\nx,1950,2310\n"),
    )
    .await;
    assert_noted(CSV, csv("# made,today\na,b\n"), "read as the header", csv("# made,today\n1,2\n")).await;
    assert_noted(CSV, csv(format!("{CLEAN}# paused, sorry")), "like a comment", csv(CLEAN)).await;
    assert_noted(CSV, csv(CLEAN.repeat(2)), "line 4 of the CSV looks", csv(CLEAN)).await;
    assert_noted(CSV, csv("city,Bonn\nunit,C\nday,low\nMon,3\nTue,4"), "line 3 of the CSV may", csv(CLEAN))
        .await;
}

#[tokio::test]
async fn limits_are_named() {
    let header = |columns| (0..columns).map(|column| format!("c{column}")).collect::<Vec<_>>().join(",");
    let swelling = format!("{},b\n{}", "a".repeat(1 << 20), "1,2\n".repeat(100_000));
    assert_served(&[(CSV, csv(header(16_384)), "[]")]).await;
    assert_fails(&[
        (CSV, csv(header(16_385)), "16384 columns"),
        (CSV, csv(",".repeat(1 << 20)), "16384 columns"),
        (CSV, csv(swelling), "64 MiB"),
    ])
    .await;
}

#[tokio::test]
async fn a_title_and_rows_that_may_not_be_data_are_noted() {
    assert_noted(CSV, csv(format!("Prices\n\n{CLEAN}")), "header is line 3", csv(CLEAN)).await;
    assert_noted(CSV, csv(CLEAN.replacen('\n', "\n,EUR\n", 1)), "line 2 of the CSV may", csv(CLEAN)).await;
    assert_noted(CSV, csv(format!("{CLEAN}Total,8.79")), "line 4 of the CSV looks", csv(CLEAN)).await;
}

#[tokio::test]
async fn a_path_into_csv_that_was_left_as_text_names_the_format() {
    let advice = r#"format = "csv""#;
    assert_fails(&[
        ("jsonpath = '$[*].price'", csv(CLEAN), advice),
        ("jq = '.[0].price'", csv(CLEAN), advice),
    ])
    .await;
}

#[tokio::test]
async fn pages_of_csv_are_joined_and_each_is_noted() {
    let first = csv("a,b\n1,2").header("link", "</2>; rel=next");
    let site = Site::with([("/", first), ("/2", csv("Page two\na,b\n3,4"))]).await;
    let config = "[api.a]\nurl = 'UPSTREAM'\nformat = 'csv'\npages = { next = 'link' }";
    let daemon = polling(&site.upstream, config).await;
    assert_eq!(daemon.read("a").await.text(), r#"[{"a":"1","b":"2"},{"a":"3","b":"4"}]"#);
    assert!(daemon.status("a").await["notes"].to_string().contains("title"));
}
