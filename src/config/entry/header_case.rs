//! How header names are spelt over HTTP/1.1. Case should not matter, but to some servers it does.
//!
//! hyper writes all the names of a request in title case or all in lower case, so what was typed decides.

use crate::config::section::Section;

/// Names that every server knows in title case, since curl and browsers send them so.
const STANDARD: [&str; 9] = [
    "accept",
    "accept-encoding",
    "accept-language",
    "authorization",
    "cache-control",
    "content-type",
    "cookie",
    "referer",
    "user-agent",
];

#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
pub enum HeaderCase {
    /// `Content-Type`, as curl spells its own.
    #[default]
    Title,
    Lower,
}

impl HeaderCase {
    /// The case for a request with these `names`, which `section` is warned about if it cannot give them all.
    pub fn choose(names: &[&str], section: &Section<'_>) -> Self {
        let typed_in = |case: Self| names.iter().filter(move |&&name| case.spell(name) == name);
        let has_own_lower = typed_in(Self::Lower).any(|name| !STANDARD.contains(name));
        let has_only_lower = typed_in(Self::Lower).count() > 0 && typed_in(Self::Title).count() == 0;
        let case = if has_own_lower || has_only_lower { Self::Lower } else { Self::Title };
        for (index, name) in names.iter().enumerate() {
            let later =
                names[index + 1..].iter().find(|other| *other != name && other.eq_ignore_ascii_case(name));
            match (later, case.spell(name)) {
                (Some(other), _) => section.warn(format!(
                    "the headers `{name}` and `{other}` differ only in case, so only the last is sent; keep one of them"
                )),
                (None, sent) if sent != *name => section.warn(format!(
                    "the header `{name}` goes out as `{sent}`, since a request's names are all in Title-Case or all \
                     in lower case; few servers care, and writing `{sent}` ends this warning"
                )),
                (None, _) => {}
            }
        }
        case
    }

    fn spell(self, name: &str) -> String {
        let mut spelt = name.to_ascii_lowercase();
        if self == Self::Title {
            let starts = [0].into_iter().chain(name.match_indices('-').map(|(dash, _)| dash + 1));
            for start in starts {
                if let Some(initial) = spelt.get_mut(start..=start) {
                    initial.make_ascii_uppercase();
                }
            }
        }
        spelt
    }
}

/// The names in the `headers` of `section`, as they were typed.
pub fn typed_names<'a>(section: &Section<'a>) -> Vec<&'a str> {
    let fields = section.field("headers").map(|headers| headers.node.fields()).unwrap_or_default();
    fields.iter().map(|field| field.name.as_str()).collect()
}
