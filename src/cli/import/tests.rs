use proptest::prelude::*;
use serde_json::{Value, json};

use super::text::Text;
use super::{Imported, bash, cmd, convert};

fn import(command: &str) -> Imported {
    convert(&[command.into()], Some("a")).unwrap_or_else(|error| panic!("{command}: {error}"))
}

/// The entry's keys, less `url`.
fn keys(command: &str) -> Value {
    let mut entry = toml::from_str::<toml::Table>(&import(command).toml).unwrap()["api"]["a"].clone();
    entry.as_table_mut().unwrap().remove("url");
    serde_json::to_value(entry).unwrap()
}

fn templates(words: &[Text]) -> Vec<String> {
    words.iter().map(Text::template).collect()
}

#[test]
fn bash_words() {
    let cases: &[(&str, &[&str])] = &[
        ("a 'b c'\"d\" e\\ f ''", &["a", "b cd", "e f", ""]),
        ("a \\\r\n  b \\  \n c `\n d # e\n f", &["a", "b", "c", "d", "f"]),
        (r#""\$a \"b\" \n" '$c'"#, &[r#"$a "b" \n"#, "$c"]),
        (r"$'a\n\'\u00e9\xc3\xa9\041\ud83d\ude00\q'", &["a\n'éé!😀\\q"]),
        (r#"$A "${B}c" $1 "$(cat k.txt)""#, &["{{ env.A }}", "{{ env.B }}c", "$1", r#"{{ file("k.txt") }}"#]),
        ("$(a $(b)) `c`", &["{{ env.COMMAND_OUTPUT_1 }}", "{{ env.COMMAND_OUTPUT_2 }}"]),
        ("h/<id>?a=1&b=2 2>/dev/null | jq .", &["h/<id>?a=1&b=2"]),
    ];
    for (line, words) in cases {
        assert_eq!(templates(&bash::split(line, &mut Vec::new()).unwrap()), *words, "{line}");
    }
}

#[test]
fn cmd_words() {
    let cases: &[(&str, &[&str])] = &[
        ("a ^\"h?b=^%^20^&c^\" ^\r\n  -d", &["a", "h?b=%20&c", "-d"]),
        (r#"a ^"^{^\^"b^\^":^\^"c^\^\n^\^"^}^""#, &["a", r#"{"b":"c\n"}"#]),
        ("a ^\"b^\n\nc^\"", &["a", "b\nc"]),
        (
            "a ^\n \"^b %KEY% %C3%A9\" \"\\\"c\\\"\"\"\" d\\e | more",
            &["a", "^b {{ env.KEY }} %C3%A9", "\"c\"\"", "d\\e"],
        ),
    ];
    for (line, words) in cases {
        assert!(cmd::is_dialect_of(line), "{line}");
        assert_eq!(templates(&cmd::split(line, &mut Vec::new()).unwrap()), *words, "{line}");
    }
    assert!(!cmd::is_dialect_of("curl -d 'a ^\"b'"));
}

#[test]
fn flags_become_keys() {
    let typed = |kind: &str, body: &str| json!({ "headers": { "Content-Type": kind }, "body": body });
    let form = "application/x-www-form-urlencoded";
    let as_json = "-H 'Content-Type: application/json' -d";
    let cases = [
        ("-sSXPUT".into(), json!({ "method": "PUT" })),
        ("-X GET -d a=b+c".into(), json!({ "method": "GET", "form": { "a": "b c" } })),
        ("-d a=1 -d a=2".into(), typed(form, "a=1&a=2")),
        (
            "-G -d a=1 -d a=2 --data-urlencode 'q=x&y'".into(),
            json!({ "query": { "a": ["1", "2"], "q": "x&y" } }),
        ),
        (
            format!(r#"{as_json} '{{"a":[1,2.5,"'"$B"'"]}}'"#),
            json!({ "json": { "a": [1, 2.5, "{{ env.B }}"] } }),
        ),
        (format!(r#"{as_json} '{{"a":null}}'"#), typed("application/json", r#"{"a":null}"#)),
        (format!(r#"{as_json} '{{"a":1.10}}'"#), typed("application/json", r#"{"a":1.10}"#)),
        (format!("{as_json} @b.json"), typed("application/json", r#"{{ file("b.json") }}"#)),
        (
            "-H 'A: 1' -H 'a: 2' -H 'B;' -H 'If-None-Match: x'".into(),
            json!({ "headers": { "A": "1, 2", "B": "" } }),
        ),
        ("-H 'User-Agent: b' -A a".into(), json!({ "headers": { "User-Agent": "b" } })),
        ("-H 'Authorization: Bearer $TOKEN'".into(), json!({ "bearer": "{{ env.TOKEN }}" })),
        ("-u key:".into(), json!({ "basic": { "user": "{{ env.A_USER }}", "password": "" } })),
        ("-m 2.5 -x p:8080".into(), json!({ "timeout": "2500ms", "proxy": "http://p:8080" })),
        ("-kE c.pem".into(), json!({ "tls": { "cert": "c.pem", "key": "c.pem", "insecure": true } })),
    ];
    for (flags, expected) in cases {
        assert_eq!(keys(&format!("curl {flags} https://example.com")), expected, "{flags}");
    }
}

#[test]
fn urls_and_names() {
    let cases = [
        ("api.github.com/a#b", "github", "http://api.github.com/a"),
        (r"'https://www.shop.co.uk/?a\[0\]=1'", "shop", "https://www.shop.co.uk/?a[0]=1"),
        ("\"$BASE/v1?key=k\"", "imported", "{{ env.BASE }}/v1?key={{ env.IMPORTED_KEY }}"),
        ("http://[::1]:80/", "imported", "http://[::1]:80/"),
    ];
    for (typed, name, url) in cases {
        let imported = convert(&[format!("$ curl {typed}")], None).unwrap();
        assert_eq!(imported.toml, format!("[api.{name}]\nurl = \"{url}\"\n"));
    }
}

#[test]
fn split_words_are_taken_as_they_are() {
    let words = ["curl", "-H", "A: '$b'", "http://h"].map(String::from);
    assert!(convert(&words, None).unwrap().toml.contains(r#"A = "'$b'""#));
}

#[test]
fn credentials_are_printed_nowhere() {
    let cases = [
        ("h -H 'Authorization: Bearer hunter2'", "A_TOKEN"),
        ("h -H 'authorization: Basic hunter2'", "A_TOKEN"),
        ("h -H 'Authorization: hunter2'", "A_AUTHORIZATION"),
        ("h -H 'X-Api-Key: hunter2'", "A_API_KEY"),
        ("h -H 'Custom: ghp_hunter2hunter2hunter2'", "A_CUSTOM"),
        ("h -b \"a=hunter2hunter2; b=$B\"", "A_COOKIE"),
        ("h --oauth2-bearer hunter2", "A_TOKEN"),
        ("h -u hunter2:hunter2", "A_PASSWORD"),
        ("https://me:hunter2@h", "A_PASSWORD"),
        ("'h?a=1&apiKey=hunter2'", "A_APIKEY"),
        ("h -G -d access_token=hunter2", "A_ACCESS_TOKEN"),
        ("h -d a -d client_secret=hunter2", "A_CLIENT_SECRET"),
        (r#"h --json '{"a":null,"b":{"password" : "hunter2\""}}'"#, "A_PASSWORD"),
        ("h -F token=hunter2", "A_TOKEN"),
        ("h -x http://me:hunter2@p", "A_PROXY"),
    ];
    for (arguments, variable) in cases {
        let Imported { toml, notes } = import(&format!("curl {arguments}"));
        assert!(!format!("{toml}{notes:?}").contains("hunter2"), "{toml}{notes:?}");
        assert!(toml.contains(&format!("env.{variable} ")), "{toml}");
        assert!(notes.iter().any(|note| note.starts_with(&format!("set {variable} to"))), "{notes:?}");
    }
}

#[test]
fn what_is_left_out_is_named() {
    let notes = import("curl -sL --retry 3 -o out h -H 'Connection: close' | jq .a").notes.join("\n");
    for part in ["`-s`", "`-L`", "`--retry`", "`-o`", "Connection", "`| jq`"] {
        assert!(notes.contains(part), "{part} is not in {notes}");
    }
}

#[test]
fn aws_keys_come_from_the_flag_or_the_host_and_are_hidden() {
    for arguments in [
        "--aws-sigv4 aws:amz:eu-west-1:s3 https://minio.lan/a",
        "--aws-sigv4 aws:amz https://bucket.s3.eu-west-1.amazonaws.com/a",
    ] {
        let toml =
            import(&format!("curl {arguments} -u AKIA1:hunter2 -H 'X-Amz-Security-Token: hunter3'")).toml;
        for part in
            [r#"region = "eu-west-1""#, r#"service = "s3""#, "_SECRET_ACCESS_KEY }}", "_SESSION_TOKEN }}"]
        {
            assert!(toml.contains(part) && !toml.contains("hunter") && !toml.contains("headers"), "{toml}");
        }
    }
}

#[test]
fn refusals_name_their_cause() {
    let cases = [
        ("wget h", "not a curl command"),
        ("curl 'h", "single quote"),
        ("curl -s", "no URL"),
        ("curl a b", "2 URLs"),
        ("curl ftp://h", "http://"),
        ("curl h -H", "`-H` needs a value"),
        ("curl h --tokn=hunter2", "`--tokn`"),
        ("curl h --ntlm -u a:hunter2", "`--ntlm`"),
        ("curl h --aws-sigv4 aws:amz -u a:hunter2", "aws:amz:REGION:SERVICE"),
        ("curl h --aws-sigv4 goog:goog:eu:storage -u a:hunter2", "`aws:amz`"),
        ("curl h --aws-sigv4 aws:amz:eu-west-1:s3", "-u ID:SECRET"),
        ("curl h -F f=@a.png", "`-F`"),
        ("curl h -d @-", "`-d`"),
        ("curl h -b jar.txt", "`-b`"),
        ("curl h -E c.pem:hunter2", "`-E`"),
        ("curl h -H hunter2", "`--header`"),
        ("curl h -m inf", "`-m`"),
    ];
    for (command, cause) in cases {
        let message = convert(&[command.into()], None).unwrap_err().to_string();
        assert!(message.contains(cause) && !message.contains("hunter2"), "{command}: {message}");
    }
    assert!(convert(&["curl h".into()], Some("a.b")).unwrap_err().to_string().contains("`a.b`"));
}

fn fragments() -> impl Strategy<Value = String> {
    let fragments = r#" | | -d | -H | -u | -G | -F | --json | --data-urlencode | -x |'|"|$'|\|^|^"|$|$(|)|${|{|}|%|#|a|key|=|&|:|@|é|\u|\x|d83d|/|?|[|1"#;
    let choices: Vec<_> = fragments.split('|').chain(["\n", "\u{7f}", "\0"]).collect();
    prop::collection::vec(prop::sample::select(choices), 0..14).prop_map(|parts| parts.concat())
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 4000, failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn any_input_gives_an_error_or_valid_toml(start in "curl (h |h -d |h/)?", rest in fragments()) {
        if let Ok(imported) = convert(&[start + &rest], None) {
            prop_assert!(toml::from_str::<toml::Table>(&imported.toml).is_ok(), "{}", imported.toml);
        }
    }

    #[test]
    fn literal_text_renders_as_itself(text in "[{}%#a \"-]{0,10}") {
        let template = Text::from(text.as_str()).and(Text::env("A")).template().replace("env.A", "1");
        let rendered = minijinja::Environment::new().render_str(&template, ()).unwrap();
        prop_assert_eq!(rendered, text + "1");
    }
}
