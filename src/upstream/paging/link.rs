//! Finds the next page in `Link` headers (RFC 8288).

use std::sync::LazyLock;

use http::HeaderMap;
use http::header::LINK;
use percent_encoding::{CONTROLS, percent_encode};
use regex::Regex;

use crate::config::pattern;

/// Matches a `<target>`, a parameter, or a comma, bracket or quote that is outside both.
static TOKEN: LazyLock<Regex> = LazyLock::new(|| {
    pattern(
        r#"<(?<target>[^<>]*)>|(?<name>[\w!#$%&'*+.^`|~-]+) *= *(?<value>"(?:[^"\\]|\\.)*"|[^;,<>"]*)|[,<>"]"#,
    )
});

/// There seems to be a next page, and its address cannot be made out.
#[derive(Debug, PartialEq)]
pub struct Unreadable;

/// The target of `rel="next"`.
pub fn next_link(headers: &HeaderMap) -> Result<Option<String>, Unreadable> {
    let mut verdict = Ok(None);
    for line in headers.get_all(LINK) {
        // Bytes beyond ASCII go back as they came, in whichever encoding.
        let line: Vec<_> =
            line.as_bytes().iter().map(|&byte| if byte == b'\t' { b' ' } else { byte }).collect();
        match next_in(&percent_encode(&line, CONTROLS).to_string()) {
            Ok(None) => {}
            Ok(found) => return Ok(found),
            Err(Unreadable) => verdict = Err(Unreadable),
        }
    }
    verdict
}

fn next_in(line: &str) -> Result<Option<String>, Unreadable> {
    let (mut target, mut is_damaged) = (None, false);
    for token in TOKEN.captures_iter(line) {
        match (token.name("target"), token.name("name")) {
            (Some(found), _) => target = Some(found.as_str().trim()),
            (_, Some(name)) if name.as_str().eq_ignore_ascii_case("rel") && has_next(&token["value"]) => {
                return target.map(|target| Some(target.into())).ok_or(Unreadable);
            }
            (_, Some(_)) => {}
            _ if &token[0] == "," => target = None,
            _ => is_damaged = true,
        }
    }
    if is_damaged && line.to_ascii_lowercase().contains("next") { Err(Unreadable) } else { Ok(None) }
}

fn has_next(relations: &str) -> bool {
    let relations = relations.to_ascii_lowercase().replace('\\', "");
    relations
        .split(['"', '\'', ' ', ','])
        .any(|relation| relation == "next" || relation.ends_with("/relation/next"))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn next(line: &[u8]) -> Result<Option<String>, Unreadable> {
        next_link(&[(LINK, http::HeaderValue::from_bytes(line).unwrap())].into_iter().collect())
    }

    #[test]
    fn the_next_link_is_found_among_any_text() {
        for (line, target) in [
            ("</2>; rel=next; title=\"nächste\"".as_bytes(), "/2"),
            (b"</caf\xe9?p=2>;\trel = 'next'", "/caf%E9?p=2"),
            ("</é,;>; rel=\"prev next\"".as_bytes(), "/%C3%A9,;"),
            (br#"</1>; title="a; rel=next, <b> \" c"; rel=prev, </2>; title="<3"; rel=NEXT"#, "/2"),
            (br#"</1>; rel="prev" </2>; rel="next""#, "/2"),
        ] {
            assert_eq!(next(line), Ok(Some(target.into())));
        }
        assert_eq!(next(br#"</next?rel=next>; rel=prev; title="next""#), Ok(None));
    }

    #[test]
    fn a_parameters_name_is_a_whole_token_and_its_value_is_unescaped() {
        assert_eq!(next(br#"</1>; x.rel=next, </2>; rel="\next""#), Ok(Some("/2".into())));
        assert_eq!(next(br#"</1>; rel=prev; title'="a; rel=next""#), Ok(None));
    }

    #[test]
    fn a_damaged_link_is_not_the_end() {
        for line in [
            "/2; rel=next",
            "</1>; rel=prev, /2; rel=next",
            "</2; rel=next",
            "</2>; rel=\"next",
            "</2>; title=\"a; rel=\"next\"",
        ] {
            assert_eq!(next(line.as_bytes()), Err(Unreadable), "{line}");
        }
    }
}
